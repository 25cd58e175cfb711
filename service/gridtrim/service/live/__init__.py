"""The running estimator: its intake and thread, the overrides, and who may publish."""
