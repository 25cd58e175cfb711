"""From statuses to buses, islands, bridges and cycles."""
