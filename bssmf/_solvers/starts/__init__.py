"""Where a fit begins. Each start returns a feasible W, and leaves H in the blocks."""
