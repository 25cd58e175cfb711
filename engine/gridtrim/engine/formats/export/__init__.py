"""Export the estimated state as a MATPOWER case."""
