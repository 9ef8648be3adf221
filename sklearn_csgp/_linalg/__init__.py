"""The solvers. `interface` says what the model asks of one, and `registry` picks among them."""
