"""Turn a frozen emulator into C. The folder `c` holds its evaluator, and these make its tables."""
