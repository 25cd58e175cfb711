"""The estimator: arrays in, arrays out. No sockets, no time of day, no asyncio."""
