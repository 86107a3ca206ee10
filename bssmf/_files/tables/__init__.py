"""Cells of text, from a delimited file, a sheet or Parquet, read as triplets or a table."""
