"""What X is: each form of a block, behind the few operations that the solvers need."""
