"""The numerics behind the transformers of `features`."""
