"""Files in, labelled data out."""

from bssmf._files.contents import Contents, Hints
from bssmf._files.detect import read, read_file

__all__ = ["Contents", "Hints", "read", "read_file"]
