"""Priors, mode search and samplers. They see a log likelihood, never a Gaussian process.

Every parameter is handled as a logarithm, in one vector x whose first entries are the
log ranges.
"""
