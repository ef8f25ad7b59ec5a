"""The selection between schools."""
