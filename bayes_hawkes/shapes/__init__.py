"""Learning the shapes that a model leaves as None, such as a decay."""
