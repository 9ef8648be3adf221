"""Threads, memory, validation, progress bars and types, for every layer."""
