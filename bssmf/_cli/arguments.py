"""The parser and the argument types that the subcommands share."""

import argparse
import hashlib
import os
import re
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from bssmf._data.answers import key_of

if TYPE_CHECKING:
    from bssmf._files.contents import Hints

_VERSION = f"bssmf {version('bssmf')}"
_MOST_RANKS = 200  # in a range


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def __init__(self, bare: dict[str, str] | None = None, **settings: Any) -> None:
        """`bare` spells out the flags that take a value only if it is joined to them."""
        self._bare = bare or {}
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        # argparse would take the bounds -inf and -1e3 for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def add_version(self) -> None:
        self.add_argument("--version", action="version", version=_VERSION)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = args and [self._bare.get(word, word) for word in args]
        options, spare = super().parse_known_args(words, namespace)
        if spare and words and getattr(options, "ignore", None) and self._subparsers is None:
            return super().parse_known_args(_spread_ignore(words, len(spare)), namespace)
        return options, spare

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bssmf: error: {message}. See '{self.prog} --help'.\n")


def _spread_ignore(words: list[str], count: int) -> list[str]:
    """Give the flag to `count` more of the words that follow --ignore NAME.

    With nargs="+", argparse would take the FILE of `--ignore NAME FILE` for a name.
    """
    following, start = [], len(words)
    for place, word in enumerate(words):
        if word.startswith("-"):
            flag, joined, _ = word.partition("=")
            is_ignore = len(flag) > 2 and "--ignore".startswith(flag)
            start = place + (1 if joined else 2) if is_ignore else len(words)
        elif place >= start:
            following.append(place)
    names = sorted(following, key=lambda place: Path(words[place]).exists())[:count]
    return [f"--ignore={word}" if place in names else word for place, word in enumerate(words)]


def at_least(minimum: int) -> Callable[[str], int]:
    """The type of a whole number that is no less than `minimum`."""

    def integer(text: str) -> int:
        if int(text) < minimum:
            raise argparse.ArgumentTypeError(f"must be at least {minimum}, not {text}")
        return int(text)

    return integer


def ranks(text: str) -> range:
    if not (found := re.fullmatch(r"\+?(\d+)(?:-(\d+))?", text.strip())):
        raise argparse.ArgumentTypeError(f"give a number, or a range such as 2-10, not {text!r}")
    first = at_least(1)(found[1])
    last = at_least(first)(found[2] or found[1])
    if last - first >= _MOST_RANKS:
        raise argparse.ArgumentTypeError(f"a range has at most {_MOST_RANKS} ranks, unlike {text}")
    return range(first, last + 1)


def rank(text: str) -> int | range | str:
    """The type of a rank, or of what asks for one to be chosen."""
    if text == "auto":
        return text
    return ranks(text) if "-" in text[1:] else at_least(1)(text)


def starts(text: str) -> int | str:
    return text if text in ("auto", "search") else at_least(1)(text)


def add_check(parser: argparse.ArgumentParser) -> None:
    text = "accept data that would be refused as a likely mistake"
    parser.add_argument("--no-check", dest="check", action="store_false", help=text)


def fraction(text: str) -> float:
    """The type of a share strictly between 0 and 1."""
    if not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"must be between 0 and 1, such as 0.1, not {text}")
    return float(text)


_LARGE_FILE = 1 << 28  # bytes of npy, from which a command streams it
_SWITCH = argparse.BooleanOptionalAction
_READING: dict[str, dict[str, Any]] = {
    "layout": {
        "choices": ("triplets", "table"),
        "help": "a line per rating, or a column per feature",
    },
    "samples": {
        "choices": ("rows", "columns", "pixels"),
        "help": "default: rows, which in triplets is the users; pixels for a cube of bands",
    },
    "columns": {
        "nargs": 3,
        "metavar": ("USER", "ITEM", "RATING"),
        "help": "names, or numbers from 1",
    },
    "ignore": {
        "action": "append",
        "metavar": "COLUMN",
        "help": "leave out one column or several, also of --known-w and --known-h",
    },
    "header": {"action": _SWITCH, "help": "whether the first row holds names"},
    "labels": {"action": _SWITCH, "help": "whether a table's first column holds names"},
    "delimiter": {"metavar": "TEXT"},
    "decimal": {"choices": (".", ","), "metavar": "MARK", "help": "a point or a comma"},
    "encoding": {"metavar": "NAME", "help": "such as cp1250"},
    "variable": {"metavar": "NAME", "help": "which sheet, array or layer"},
    "duplicates": {
        "choices": ("error", "last", "mean", "sum"),
        "help": "for a pair with different ratings",
    },
    "missing": {
        "action": "extend",
        "nargs": "+",
        "metavar": "CODE",
        "help": "values that stand for no answer, such as 99",
    },
    "categorical": {
        "action": "extend",
        "nargs": "+",
        "metavar": "COLUMN",
        "help": "columns that hold categories, even as numbers; 'Q*' names many",
    },
    "order": {
        "action": "append",
        "nargs": "+",
        "metavar": "ANSWER",
        "help": "the answers of an ordered scale, from low to high",
    },
    "numeric": {
        "action": "extend",
        "nargs": "+",
        "metavar": "COLUMN",
        "help": "numbers to fit, even if they are named like weights",
    },
    "unstored": {
        "choices": ("missing", "zero"),
        "help": "what a sparse file's absent entries are (default: as its values show)",
    },
}


def add_reading(parser: argparse.ArgumentParser, only: tuple[str, ...] = tuple(_READING)) -> None:
    group = parser.add_argument_group("reading the file (found from the file unless given)")
    for name in only:
        group.add_argument(f"--{name}", **_READING[name])


def hints_of(options: argparse.Namespace) -> "Hints":
    from bssmf._files.contents import Hints

    named = (getattr(options, flag, None) for flag in ("sample_weight", "groups", "batch"))
    return Hints(
        aside=[str(name) for name in named if name and not Path(name).is_file()],
        mapped_above=_LARGE_FILE,
        ignore_if_present=getattr(options, "ignored_before", ()),
        samples_given=getattr(options, "samples", None) is not None,
        **{
            name: value
            for name, value in vars(options).items()
            if name in _READING and value is not None
        },
    )


def _first_line(path: Path) -> str:
    """Return a checksum that a file shares with itself, and with a text of the same header."""
    if not path.is_file():
        return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
    with path.open("rb") as stream:
        start = stream.read(1 << 16)
    return hashlib.sha256(start if b"\0" in start else start.split(b"\n")[0]).hexdigest()[:16]


def note_reading(options: argparse.Namespace) -> dict[str, Any]:
    """Return the flags that a fit read its file with, for the model to keep."""
    flags = {name: value for name in _READING if (value := getattr(options, name)) is not None}
    return {"flags": flags, "first_line": _first_line(options.file)}


def recall_reading(options: argparse.Namespace, notes: dict[str, Any]) -> None:
    """Fill in flags from the fit: those on what the data means, and all for a file like its own."""
    noted = notes.get("reading", {})
    flags = {name: notes.get(name) for name in ("layout", "samples")} | noted.get("flags", {})
    alike = noted.get("first_line") == _first_line(options.file)
    meaning = ["layout", "samples", "missing"] + ["duplicates"] * (flags.get("duplicates") == "sum")
    options.ignored_before = [one for one in flags.get("ignore", ()) if not one.isdecimal()]
    for name in _READING if alike else meaning:
        if getattr(options, name) is None:
            setattr(options, name, flags.get(name))


def add_names(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--names", type=Path, metavar="FILE", help="an item's id and title on each line"
    )
    parser.add_argument("--names-column", metavar="COLUMN", help="its column of titles, if asked")
    parser.add_argument("--names-encoding", metavar="NAME", help="its encoding, such as cp1250")


def add_features(parser: Any, only: tuple[str, ...] = ("row", "column")) -> None:
    for axis in only:
        kind = "item" if axis == "row" else "user"
        text = f"an id and what else is known of that {kind}, on each line"
        parser.add_argument(f"--{axis}-features", type=Path, metavar="FILE", help=text)


def features_of(options: argparse.Namespace, labelled: Any) -> dict[str, Any]:
    """Return the keywords for the tables that were given, for some data or a model."""
    tables = {}
    for axis in "row", "column":
        if path := getattr(options, f"{axis}_features", None):
            from bssmf._files.features import read_features

            labels = getattr(labelled, f"{axis}_labels")
            tables[f"{axis}_features"] = read_features(path, () if labels is None else labels)
    return tables


def add_groups(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--groups",
        type=Path,
        metavar="FILE",
        help="each sample's group, for the report; or a column of the table, or of a .h5ad's obs",
    )


def groups_of(
    options: argparse.Namespace, samples: Any, count: int, table: Any = None
) -> dict[str, list[str]]:
    """Return the note that a model keeps of its samples' groups, if any were given."""
    if not options.groups:
        return {}
    found = labels_from("--groups", options.groups, samples, count, table)
    if isinstance(found, str):
        column = table[found].astype(object)
        found = list(map(str, column.where(column.notna(), "unknown")))
    return {"groups": found}


def labels_from(flag: str, source: Path, samples: Any, count: int, table: Any) -> list[str] | str:
    """Return each sample's label from a file, or else the name of the table's column."""
    if table is not None and not source.is_file():
        if str(source) not in table:
            raise ValueError(
                f"{flag} {source} is neither a file nor a column of obs. Choose from: "
                f"{', '.join(map(str, table.columns)) or 'none'}."
            )
        if (column := table[str(source)]).dtype != "category":
            _check_spellings(flag, source, column.dropna().unique())
        return str(source)
    from bssmf._files.groups import read_groups

    labels = read_groups(source, None if samples is None else list(map(str, samples)), count)
    _check_spellings(flag, source, dict.fromkeys(labels))
    return labels


def _check_spellings(flag: str, source: Path, labels: Iterable[Any]) -> None:
    met: dict[str, str] = {}
    for label in map(str, labels):
        is_genotype = re.fullmatch(r"(?i)(([a-z])\2)+", label)  # AA, Aa and aa are three.
        if not is_genotype and (other := met.setdefault(key_of(label), label)) != label:
            raise ValueError(
                f"{flag} {source} has both {other!r} and {label!r}. Spell them alike if they are "
                "one group, and else give one another name."
            )


def add_batch(parser: Any) -> None:
    parser.add_argument(
        "--batch",
        type=Path,
        metavar="FILE",
        help="for counts: each sample's batch; or a column of a .h5ad's obs",
    )


def batch_of(options: argparse.Namespace, data: Any) -> Any:
    if not options.batch:
        return None
    given = data.column_labels, data.shape[1], data.sample_table
    found = labels_from("--batch", options.batch, *given)
    return found if isinstance(found, str) else [None if x == "unknown" else x for x in found]


def titles_of(options: argparse.Namespace) -> dict[str, str]:
    if not options.names:
        return {}
    from bssmf._files.titles import read_titles

    return read_titles(options.names, column=options.names_column, encoding=options.names_encoding)
