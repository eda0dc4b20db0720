"""Point estimates: penalties, solvers, paths and their selection."""
