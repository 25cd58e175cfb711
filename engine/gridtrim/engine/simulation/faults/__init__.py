"""The faults that the simulator can plant, and the search for a place for each."""
