"""Read the CSV files that a historian exports."""
