"""Several methods on the same frames: `gridtrim compare`."""
