"""Where X is: blocks of columns in memory, on the disk or on Dask's workers."""
