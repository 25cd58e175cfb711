"""Calibrate meters from the control room (Ghassemian 1997)."""
