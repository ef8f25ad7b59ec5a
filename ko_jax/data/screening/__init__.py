"""One rule a file, each from columns to entries in the ledger."""
