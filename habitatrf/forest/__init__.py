"""The ensemble of balanced random forests, and its maps."""
