"""A simulated species in the real Gulf of Mexico, with a known truth."""
