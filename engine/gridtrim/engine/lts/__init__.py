"""Least trimmed squares on subsystems and pockets."""
