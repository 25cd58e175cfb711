"""An estimate's arrays as the JSON that is published, and as tables."""
