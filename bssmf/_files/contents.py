"""What a reader is told, and what it returns."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from bssmf._common.arguments import check_choice
from bssmf._data.labels import Labelled


@dataclass(frozen=True)
class Hints:
    """The keywords of `read`, which documents them. None leaves a matter to the file."""

    layout: str | None = None
    samples: str = "rows"
    columns: Sequence[str | int] | None = None
    ignore: Sequence[str | int] = ()
    header: bool | None = None
    labels: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    variable: str | None = None
    duplicates: str = "error"
    missing: Sequence[str | float] = ()
    unstored: str | None = None
    categorical: Sequence[str | int] = ()
    order: Any = None
    numeric: Sequence[str | int] = ()
    aside: Sequence[str] = ()  # columns that other flags name, such as weights, if it has them
    questions: Any = None  # a model's coding, for new respondents
    mapped_above: float = math.inf  # the bytes from which an npy file stays on the disk
    samples_given: bool = False  # If not, `samples` yields to a format that says where they are.
    counts: bool = False  # whether the data is for a loss of counts
    ignore_if_present: Sequence[str] = ()  # names of columns that may be in another file instead
    flag: str = "-"  # what named a second file, such as --known-w. It has its own --variable.

    def __post_init__(self) -> None:
        check_choice("layout", self.layout, (None, "triplets", "table"))
        check_choice("samples", self.samples, ("rows", "columns", "pixels"))
        check_choice("unstored", self.unstored, (None, "missing", "zero"))
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("duplicates", self.duplicates, ("error", "last", "mean", "sum"))
        if self.columns is not None and (isinstance(self.columns, str) or len(self.columns) != 3):
            raise ValueError(
                "columns needs three names or numbers: the user, the item, the rating."
            )
        for name in "ignore", "categorical", "numeric":
            given = () if getattr(self, name) is None else getattr(self, name)
            object.__setattr__(self, name, (given,) if isinstance(given, str | int) else (*given,))
        one = isinstance(self.missing, str | Real)
        codes: Any = (self.missing,) if one else () if self.missing is None else self.missing
        if not isinstance(codes, Iterable) or not all(isinstance(c, str | Real) for c in codes):
            raise TypeError(
                f"missing is {codes!r}. Give numbers or words, such as [99, 'refused']."
            )
        object.__setattr__(self, "missing", tuple(codes))

    @property
    def is_survey(self) -> bool:
        return bool(self.categorical or self.order or self.numeric or self.questions)

    def for_listed_entries(self) -> "Hints":
        """A list of counts leaves out the zeros."""
        return replace(self, unstored=self.unstored or "zero") if self.counts else self

    def with_optional_names(self) -> "Hints":
        """Beside a second file, a name to ignore may be of a column that only one of them has."""
        numbers = [one for one in self.ignore if str(one).isdecimal()]
        names = [str(one) for one in self.ignore if one not in numbers]
        return replace(self, ignore=numbers, ignore_if_present=[*self.ignore_if_present, *names])

    def refuse_pixels(self, found: str) -> None:
        if self.samples == "pixels":
            raise Unreadable(
                f"--samples pixels is for a cube of rows x columns x bands, and this is {found}. "
                "Give --samples rows or --samples columns."
            )

    def refuse_table_flags(self, samples: Sequence[str] = ("rows",), missing: bool = False) -> None:
        """For a format with one layout, which allows only these `samples`, and maybe codes."""
        given = {
            "--layout": self.layout == "triplets",
            "--samples": self.samples not in samples,
            "--missing": self.missing and not missing,
            "--ignore": self.ignore,
        }
        if flags := [flag for flag, is_given in given.items() if is_given]:
            raise Unreadable(
                f"its format says what its samples and values are. Leave out {' and '.join(flags)}."
            )

    @property
    def missing_numbers(self) -> list[float]:
        """The codes for "no answer" that are numbers, or spell one."""
        numbers = []
        for code in self.missing:
            with suppress(ValueError):
                numbers.append(float(code))
        return numbers

    @property
    def duplicate_rule(self) -> str:
        """In a file, an exact repeat is no error."""
        return "equal" if self.duplicates == "error" else self.duplicates


@dataclass(frozen=True)
class Contents:
    """A file's data, and how it was read, in words for the user."""

    data: Labelled
    description: str
    layout: str
    image_shape: tuple[int, ...] | None = None
    absent: tuple[str, ...] | None = None  # those of `ignore_if_present` that a table lacks
    clicks: bool = False  # whether it lists pairs without values
    sexes: list[str] | None = None  # as in a .fam: "1" is male, and "2" female
    families: list[str] | None = None  # as in a .fam
    unasked: Sequence[str] = ()  # notes on the columns that a survey's coding left out


def describe_tally(tally: Mapping[str, int]) -> list[str]:
    return [f"{count:,} {what}" for what, count in tally.items() if count]


class Unreadable(ValueError):
    """A fault in a file. Whoever opened it adds the file's name, with `naming`."""


def mismatch(fault: str) -> Unreadable:
    return Unreadable(f"{fault}. Use files that were written together, and whole.")


@contextmanager
def naming(path: Path, flag: str = "-") -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        joint = "," if str(error).startswith("line ") else ":"
        cause = str(error).replace("--variable", f"{flag}-variable")
        raise ValueError(f"{path}{joint} {cause}") from None


@contextmanager
def without_flags(*allowed: str) -> Iterator[None]:
    """The flags for reading are for the data, so an error in a file beside it advises none."""
    try:
        yield
    except Unreadable as error:
        sentences = re.split(r"(?<=[.?]) (?=[A-Z])", str(error))
        kept = [one for one in sentences if set(re.findall(r" (--[a-z-]+)", one)) <= set(allowed)]
        if kept == sentences:
            raise
        remedy = "Save it as UTF-8 CSV, with names over its columns, ids first, and plain numbers."
        raise Unreadable(" ".join([*(kept or sentences[:1]), remedy])) from None


def one_for_each(lines: list[str], count: int, kind: str, other_remedy: str = "") -> list[str]:
    """Return the stripped lines of a file that must have one for each of `count` things."""
    lines = [line.strip() for line in lines]
    while len(lines) > count and not lines[-1]:
        lines.pop()
    if len(lines) != count:
        raise Unreadable(
            f"it has {len(lines):,} lines, but there are {count:,} {kind}. Give a line for each, "
            f"in their order and without a header{other_remedy}."
        )
    return lines
