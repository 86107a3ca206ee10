"""What the mathematics needs of Numba, LLVM and BLAS: compiling, threads and vectors."""
