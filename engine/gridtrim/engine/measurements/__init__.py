"""From points and their readings to the rows of a fit."""
