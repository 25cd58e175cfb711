"""Sparse factors of a gain matrix, their updates, and variances. Nothing here knows of grids."""
