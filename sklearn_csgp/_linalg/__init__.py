"""Pair search, assembly and Cholesky factors of the correlation matrix."""
