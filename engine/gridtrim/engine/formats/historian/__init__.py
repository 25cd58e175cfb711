"""Readings as a historian exports them to CSV."""
