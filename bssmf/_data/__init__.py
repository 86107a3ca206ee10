"""X in each of its forms, behind the few operations that the solvers need."""
