"""Files that put the samples into groups, such as populations."""

from pathlib import Path
from typing import Any

from bssmf._files.contents import Hints, Unreadable, naming, one_for_each, without_flags
from bssmf._files.detect import format_of, read_grid
from bssmf._files.plink import companion
from bssmf._files.tables.decoding import read_decoded


def read_groups(
    path: Path, samples: Any, count: int, *, partial: bool = False, sheet: str | None = None
) -> list[str]:
    """Return each sample's group, from ids beside groups, a .fam, or else a group on each line.

    If `partial`, the file may name only a few samples, and the others get "-".
    """
    unknown = "-" if partial else "unknown"
    with naming(path), without_flags():
        if path.suffix == ".fam":
            return _in_order([fields[0] for fields in companion(path, ".fam")], count, unknown)
        lines = read_decoded(path).rstrip().splitlines() if format_of(path) == "text" else []
        pairs = [line.split() for line in lines]
        known = set(samples or ())
        if (
            lines
            and not any(mark in lines[0] for mark in ",;\t")
            and not any(known.intersection(pair) for pair in pairs if len(pair) > 1)
        ):
            return _in_order(lines, count, unknown)
        grid = read_grid(path, Hints(variable=sheet))
        cells = grid.load(list(range(grid.width))).astype(object)
        matches = [len(known.intersection(cells[place])) for place in range(grid.width)]
        expected = max(min(count, len(cells)), 1) if partial else count
        if grid.width != 2 or 2 * max(matches) < expected:
            raise Unreadable(
                f"it has {grid.width} column(s), and names {max(matches):,} of the {count:,} "
                "samples. Give two columns, of ids and groups, or only a group on each line."
            )
        ids = matches.index(max(matches))
        found = dict[str, str]()
        for line, sample, group in cells[[ids, 1 - ids]].itertuples():
            if group and found.setdefault(sample, group) != group and sample in known:
                raise Unreadable(f"line {line}: {sample!r} is in a second group. Give it one.")
        return [found.get(sample) or unknown for sample in samples or ()]


def _in_order(groups: list[str], count: int, unknown: str) -> list[str]:
    groups = one_for_each(groups, count, "samples", ", or two columns of ids and groups")
    return [group or unknown for group in groups]
