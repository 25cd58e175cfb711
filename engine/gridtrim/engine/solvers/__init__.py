"""Sparse AC least squares."""
