"""A posterior beside the lasso, on equal terms."""
