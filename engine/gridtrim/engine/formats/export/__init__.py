"""Export the estimated state as a solved case for other tools."""
