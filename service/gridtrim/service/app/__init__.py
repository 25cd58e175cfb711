"""Wiring and start-up: the parts of a process are put together here."""
