"""Simulated readings, with faults and the truth."""
