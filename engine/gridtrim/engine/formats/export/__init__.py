"""The solved state as a MATPOWER case."""
