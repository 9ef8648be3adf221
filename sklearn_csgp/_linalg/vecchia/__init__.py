"""Vecchia's approximation: each site is conditioned on a few of the nearest earlier ones."""
