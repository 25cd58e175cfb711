"""The service around the engine: frame buffer, bus, HTTP, metrics and command line."""
