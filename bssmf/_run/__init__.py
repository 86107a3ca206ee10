"""A run: restarts, the outer loop, progress, checkpoints and the memory that it needs."""
