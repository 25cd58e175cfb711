"""The service around the engine: intake, history, NATS, HTTP and the command line."""
