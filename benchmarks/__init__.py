"""Benchmarks and the paper's studies. Run `python -m benchmarks --help`."""
