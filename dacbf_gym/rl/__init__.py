"""Training policies behind a filter."""
