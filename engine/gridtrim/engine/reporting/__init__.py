"""Verdicts, causes and warnings: what the estimate says of itself."""
