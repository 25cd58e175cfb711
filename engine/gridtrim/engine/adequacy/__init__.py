"""Check a set of meters: what it observes, which errors it can find, and what to add."""
