"""Special functions and small statistics, which know nothing of the model."""
