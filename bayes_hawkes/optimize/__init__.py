"""Convex solvers for one target. They see a loss and a term, and know no penalty or prior by name."""
