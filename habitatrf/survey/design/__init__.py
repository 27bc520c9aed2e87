"""How many sites each stratum gets, and where they are."""
