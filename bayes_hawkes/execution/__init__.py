"""Where the work on each target runs: threads, devices, batches and clusters, with checkpoints."""
