"""What a set of meters can see and outvote, and how to improve it."""
