"""Files in and out. Nothing else opens a user's file."""
