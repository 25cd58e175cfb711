"""Wrong statuses: which to suspect, and whether the other status fits clearly better."""
