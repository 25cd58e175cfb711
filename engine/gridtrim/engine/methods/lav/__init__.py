"""Least absolute value estimation: by linear programming, and Rouhi's direct method."""
