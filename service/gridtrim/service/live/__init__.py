"""The running service: intake on the event loop, estimation on a thread, and metrics."""
