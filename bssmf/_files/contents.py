"""What a reader returns."""

from dataclasses import dataclass

from bssmf._labels import Labelled


@dataclass(frozen=True)
class Contents:
    """A file's data, how it was read (in words for the user), and its default bounds."""

    data: Labelled
    description: str
    bounds: tuple[float, float]
