"""The studies of Kaufman et al. (2011)."""
