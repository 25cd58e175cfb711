"""A frame's least-squares problem, its solver, the penalties, and the tracking state."""
