"""Several results from one call: by the values of a column, or by trait."""
