"""What the service stores: events, meter statistics, readings, trends and saved cases."""
