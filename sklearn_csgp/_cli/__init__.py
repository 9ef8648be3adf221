"""The command `csgp`."""
