"""From events and a model to features, and the one likelihood that every method uses."""
