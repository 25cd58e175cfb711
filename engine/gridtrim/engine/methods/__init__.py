"""The estimation methods. Each takes a problem and an initial state, and gives an outcome."""
