"""The solvers for runs that observe slopes as well as values."""
