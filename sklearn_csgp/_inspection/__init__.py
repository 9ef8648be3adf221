"""What the tools read off a fitted estimator, through its public API."""
