"""Taps, phase shifts and impedances: what the estimate uses, and what the meters say of them."""
