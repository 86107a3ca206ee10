"""Files in, labelled data out."""

from bssmf._files.contents import Contents
from bssmf._files.detect import read_file

__all__ = ["Contents", "read_file"]
