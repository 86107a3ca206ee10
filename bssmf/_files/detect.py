"""Choose a reader from what a file holds, whatever its name."""

import os
from pathlib import Path

from bssmf._files.contents import Contents
from bssmf._files.idx import read_images
from bssmf._files.ratings import read_ratings
from bssmf._files.unpack import open_unpacked


def read_file(path: str | os.PathLike[str]) -> Contents:
    """Read ratings or IDX images, gzipped or not, as features × samples."""
    path = Path(path)
    with open_unpacked(path) as stream:
        is_idx = stream.read(2) == b"\0\0"
    return read_images(path) if is_idx else read_ratings(path)
