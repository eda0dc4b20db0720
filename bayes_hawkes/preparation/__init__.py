"""What every method does first: it chooses the model if asked to, and draws the true times of a coarse clock."""
