"""What every method does first: it looks at the events, chooses the model if asked to, and allows for a clock."""
