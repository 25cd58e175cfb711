"""What the service remembers: events, statistics, readings, trends and saved cases."""
