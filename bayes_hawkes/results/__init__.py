"""What the methods return: edge tables, fits, posteriors, and their comparison and storage."""
