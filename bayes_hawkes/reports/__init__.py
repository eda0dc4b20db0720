"""One HTML file that tells what a result found, and how far to trust it."""
