"""A file's bytes, whether or not it is gzipped, within what memory can hold."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 24


def size_limit() -> int:
    """The most bytes that a file may unpack to: parsing and fitting need room beside them."""
    return psutil.virtual_memory().total // 4


@contextmanager
def open_unpacked(path: Path) -> Iterator[io.BufferedIOBase]:
    """Open a file for reading bytes, through gzip if it is compressed."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a pipe. Name a regular file, such as ratings.csv.")
    with path.open("rb") as stream:
        if not stream.peek(2).startswith(_GZIP_MAGIC):
            yield stream
            return
        try:
            with gzip.GzipFile(fileobj=stream) as unpacked:
                yield unpacked
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(
                f"{path} is a truncated or damaged gzip file ({error}). Download or copy it again."
            ) from None


def read_at_most(stream: io.BufferedIOBase, size: int) -> bytearray:
    """Read up to `size` bytes, taking memory only for those that are really there."""
    content = bytearray()
    while chunk := stream.read(min(_CHUNK_BYTES, size - len(content))):
        content += chunk
    return content


def read_unpacked(path: Path) -> bytearray:
    """Return all of a file's bytes, or refuse a file that unpacks past the limit."""
    limit = size_limit()
    with open_unpacked(path) as stream:
        content = read_at_most(stream, limit + 1)
    if len(content) > limit:
        raise ValueError(
            f"{path} unpacks to more than {limit:,} bytes, a quarter of this machine's memory. "
            "Use a part of it, or a larger machine."
        )
    return content
