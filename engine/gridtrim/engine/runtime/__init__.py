"""Array types, compilation, the worker pool and a frame's budget."""
