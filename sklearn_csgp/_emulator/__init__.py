"""What a fit leaves: start at `frozen`, which is the form, and `evaluator`, which reads it."""
