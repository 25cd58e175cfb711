"""Simulate a grid and its meters, with planted faults and the true state."""
