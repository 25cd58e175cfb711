"""The dashboard: its page, the data that the page reads, and the HTML reports."""

from pathlib import Path

STATIC = Path(__file__).with_name("static")
