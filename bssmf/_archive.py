"""Files that are written whole or not at all, and arrays that are read without pickle."""

import math
import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy


def check_writable(path: Path) -> None:
    """Refuse a path that `replacing` could not write, before any work is done for it."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {path.parent} does not exist. Create it, or choose another."
        )
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe. Name a regular file.")
    try:
        draft = _draft(path)
        draft.touch(exist_ok=False)
        draft.unlink()
    except OSError as error:
        raise type(error)(
            f"Cannot write in {path.parent}: {error.strerror}. Choose another folder."
        ) from None


def _draft(path: Path) -> Path:
    return path.resolve().with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.tmp")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a stream whose bytes take the place of `path` only once they are all on the disk."""
    check_writable(path)
    draft = _draft(path)
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


def read_array(stream: Any, check_size: Callable[[int], None]) -> np.ndarray:
    """Read an npy stream, after `check_size` has seen the bytes that its header claims."""
    version = npy.read_magic(stream)
    header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(stream)
    check_size(math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
