"""Readers of network and points files."""
