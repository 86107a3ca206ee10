"""Files in, labelled data out. `detect` chooses the reader, and loads pandas for the tables."""
