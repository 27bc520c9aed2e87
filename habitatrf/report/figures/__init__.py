"""Every figure, drawn on matplotlib axes."""
