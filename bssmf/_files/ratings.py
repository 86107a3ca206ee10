"""Ratings in the MovieLens layouts: a line for each user, item, rating and optional time."""

import codecs
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from bssmf._files.contents import Contents
from bssmf._files.unpack import read_unpacked
from bssmf._labels import from_triplets

_SEPARATORS = {b"::": "'::'", b"\t": "tabs", b",": "commas"}
_HEADER = {"user": r"user[ _]?(id)?", "item": r"(movie|item)[ _]?(id)?", "rating": r"rating"}
_LAYOUT = "Each line must hold user, item, rating and an optional time, split by tabs, '::' or ','."


def read_ratings(path: Path) -> Contents:
    """Read ratings as items × users. Ids stay text, so that 007 is not 7."""
    fields, separator = _read_fields(path)
    table, has_header = _name_columns(fields)
    if table.empty:
        raise ValueError(f"{path} holds no ratings. {_LAYOUT}")
    table = table.assign(rating=_parse_ratings(table["rating"], path))
    _check_ids(table, path)
    kept = _drop_repeats(table, path)
    description = (
        f"ratings ({', '.join(table.columns)}) split by {separator}, "
        f"{'with a' if has_header else 'no'} header; items are the features, users the samples"
    )
    if len(kept) < len(table):
        description += f"; {len(table) - len(kept):,} repeated rating(s) counted once"
    return Contents(
        from_triplets(kept["item"], kept["user"], kept["rating"]),
        description,
        (float(kept["rating"].min()), float(kept["rating"].max())),
    )


def _read_fields(path: Path) -> tuple[pd.DataFrame, str]:
    """Return the non-blank lines as text fields, indexed by line number, and the separator."""
    content = read_unpacked(path).removeprefix(codecs.BOM_UTF8)
    first_line = re.search(rb"[^\r\n]+", content)
    if first_line is None:
        raise ValueError(f"{path} is empty. {_LAYOUT}")
    if b"\0" in content:
        raise ValueError(f"{path} is neither UTF-8 text nor IDX. Save it as UTF-8 CSV.")
    separator = next((mark for mark in _SEPARATORS if mark in first_line[0]), b",")
    blank_lines = len(content[: first_line.start()].splitlines())
    content[: first_line.start()] = b"\n" * blank_lines
    try:
        fields = pd.read_csv(
            # The quick parser takes only one-character separators.
            io.BytesIO(content.replace(b"::", b"\t") if separator == b"::" else content),
            sep="," if separator == b"," else "\t",
            header=None,
            skiprows=blank_lines,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except UnicodeDecodeError:
        raise ValueError(f"{path} is neither UTF-8 text nor IDX. Save it as UTF-8 CSV.") from None
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        cause = str(error).rpartition("C error: ")[2].strip()
        raise ValueError(f"{path}: {cause}. {_LAYOUT}") from None
    fields.index += blank_lines + 1
    if fields.shape[1] not in (3, 4):
        raise ValueError(f"{path}, line {fields.index[0]}: {fields.shape[1]} field(s). {_LAYOUT}")
    return fields[(fields.to_numpy() != "").any(axis=1)], _SEPARATORS[separator]


def _name_columns(fields: pd.DataFrame) -> tuple[pd.DataFrame, bool]:
    """Keep the user, item and rating columns, and say whether a header named them.

    Only known names count as a header, lest a bad first rating be dropped as one.
    """
    roles = {
        position: role
        for position, text in enumerate(fields.head(1).to_numpy().ravel())
        for role, pattern in _HEADER.items()
        if re.fullmatch(pattern, text.strip(), re.IGNORECASE)
    }
    has_header = sorted(roles.values()) == sorted(_HEADER)
    if not has_header:
        roles = dict(enumerate(_HEADER))
    return fields.iloc[int(has_header) :, list(roles)].rename(columns=roles), has_header


def _parse_ratings(texts: pd.Series, path: Path) -> np.ndarray:
    positions, distinct = pd.factorize(texts.to_numpy())
    ratings = pd.to_numeric(distinct, errors="coerce").astype(np.float64)[positions]
    bad = texts[~np.isfinite(ratings)]
    if len(bad):
        line = bad.index[0]
        hint = " A header must name the columns user, item and rating." if line == 1 else ""
        raise ValueError(
            f"{path}, line {line}: the rating {bad.iloc[0][:40]!r} is not a finite number. "
            f"Correct or remove that line.{hint}"
        )
    return ratings


def _check_ids(table: pd.DataFrame, path: Path) -> None:
    for role in ("user", "item"):
        lines = table.index[table[role].to_numpy() == ""]
        if len(lines):
            raise ValueError(f"{path}, line {lines[0]}: the {role} is empty. Give it an id.")


def _drop_repeats(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Keep one of the lines that give a pair the same rating, and refuse lines that disagree."""
    if not table.duplicated(["user", "item"]).any():
        return table
    table = table.drop_duplicates()
    clashes = table[table.duplicated(["user", "item"])]
    if len(clashes):
        user, item = clashes["user"].iloc[0], clashes["item"].iloc[0]
        first, second = table.index[(table["user"] == user) & (table["item"] == item)][:2]
        raise ValueError(
            f"{path}, line {second}: user {user!r} gave item {item!r} another rating on line "
            f"{first} ({len(clashes):,} such duplicate(s)). Keep one rating for each pair."
        )
    return table
