"""The estimation methods. Each takes a problem and a start, and gives an outcome."""
