"""The saved state, and predictions mixed over its draws."""
