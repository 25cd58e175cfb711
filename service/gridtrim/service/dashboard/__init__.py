"""The page at `/`, and the report of a replay that is made of the same parts."""

from pathlib import Path

STATIC = Path(__file__).with_name("static")
