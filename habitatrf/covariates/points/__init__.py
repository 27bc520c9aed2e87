"""Distance to points alone, on a projected frame."""
