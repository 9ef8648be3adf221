"""Fit the variance model to a table of held-out residuals. Start at `fitting`."""
