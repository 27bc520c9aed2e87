"""Why the model says what it says, and where it should not be trusted."""
