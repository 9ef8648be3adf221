"""The numerics behind `design`."""
