"""Import pandapower JSON files."""
