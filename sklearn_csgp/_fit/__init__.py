"""Fit and update: from checked arguments and observations to a frozen emulator.

Start with `table`, which handles a whole table, and `process`, which fits one Gaussian process.
"""
