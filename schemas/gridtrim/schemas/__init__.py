"""The contract: models of points, snapshots, results and settings, and the errors."""
