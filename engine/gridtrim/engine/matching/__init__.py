"""Find the points that a recording shows to be reversed, scaled, at the wrong end or swapped."""
