"""From arrays to `Data`."""
