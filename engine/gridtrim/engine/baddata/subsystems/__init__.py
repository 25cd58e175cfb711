"""Least trimmed squares on each cycle and radial branch (Cheniae 1994, chapter 4)."""
