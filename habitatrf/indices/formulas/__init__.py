"""Model formulas, as R spells them. Their text is parsed, and never run."""
