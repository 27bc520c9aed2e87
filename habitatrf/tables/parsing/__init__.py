"""Values as people write them: numbers, dates, angles and missing."""
