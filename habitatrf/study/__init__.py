"""The study file, and running its stages."""
