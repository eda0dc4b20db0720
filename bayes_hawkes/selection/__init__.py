"""Choosing a whole model from the events: `candidates` proposes parts, `screen` tries them, and `choice` decides."""
