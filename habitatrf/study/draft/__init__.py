"""A first study file, guessed from the files in a folder."""
