"""Threads, memory, compilation, progress bars and the cluster."""
