"""The solvers for runs that observe slopes as well as values.

Each value and each slope is one observation, with a row of G. The value is the owner of its slopes.
"""
