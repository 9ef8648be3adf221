"""Turn each "auto" into a value, from the training data alone. Start at `search`."""
