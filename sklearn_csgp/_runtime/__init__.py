"""Threads, jobs, the cluster, memory, compilation, files, progress bars and warnings."""
