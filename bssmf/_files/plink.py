"""PLINK 1: genotypes in a .bed file, with their SNPs in a .bim and their people in a .fam."""

from pathlib import Path

import numpy as np

from bssmf._data.labels import Labelled
from bssmf._data.packed import PackedGenotypes
from bssmf._files.contents import Contents, Hints, Unreadable, naming, one_for_each
from bssmf._files.tables.decoding import as_utf8

MAGIC = b"\x6c\x1b"
_REWRITE = "plink2 --bfile {} --make-bed --out NEW"


def is_plink(path: Path, start: bytes) -> bool:
    """Damaged genotypes count too, but not a .bed of genome intervals: text, without a .bim."""
    if start[:3] in (MAGIC + b"\0", MAGIC + b"\1"):
        return True
    text = start.isascii() and all(
        letter.isprintable() or letter.isspace() for letter in start.decode()
    )
    return path.suffix.lower() == ".bed" and (not text or path.with_suffix(".bim").exists())


def companion(path: Path, suffix: str) -> list[list[str]]:
    """Return the six fields of each line of the .bim or the .fam."""
    file = path.with_suffix(suffix)
    if not file.is_file():
        raise Unreadable(
            f"{file.name} is missing. A .bed needs its .bim and its .fam beside it, under the same "
            "name."
        )
    content = file.read_bytes()
    try:
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise Unreadable(
            f"line {line} of {file.name} is not UTF-8. Save it in that encoding."
        ) from None
    lines = [line.split() for line in text.splitlines()]
    for number, fields in enumerate(lines, 1):
        if fields and len(fields) < 6:
            raise Unreadable(
                f"line {number} of {file.name} has {len(fields)} fields, where PLINK writes 6. "
                "Correct it, or write the files again."
            )
    return [fields for fields in lines if fields]


def read_plink(path: Path, hints: Hints) -> Contents:
    """The genotypes stay in the file, which is mapped."""
    with path.open("rb") as stream:
        start = stream.read(3)
    if start == MAGIC + b"\0":
        raise Unreadable(
            "its genotypes are in the old sample-major order. Rewrite them: "
            + _REWRITE.format(path.with_suffix(""))
        )
    if start != MAGIC + b"\1":
        packed = (
            "Unpack it first" if start.startswith(b"\x1f\x8b") else "Write it again with --make-bed"
        )
        raise Unreadable(
            f"it starts with the bytes {start.hex(' ') or 'of an empty file'}, not with the magic "
            f"number 6c 1b 01 of a PLINK .bed. {packed}."
        )
    if hints.missing or hints.samples == "pixels" or hints.layout == "triplets" or hints.ignore:
        raise Unreadable(
            "PLINK files have one layout, and their own code for a missing call. Leave out "
            "--layout, --samples, --missing and --ignore."
        )
    snps, alleles = _snps(path)
    people = companion(path, ".fam")
    m, n, size = len(snps), len(people), path.stat().st_size
    if size != 3 + m * -(-n // 4) or not m * n:
        raise Unreadable(
            f"its size is {size:,} bytes, but the {m:,} SNPs of its .bim and the {n:,} people of "
            f"its .fam need {3 + m * -(-n // 4):,}. Use three files that were written together, "
            "and whole."
        )
    codes = np.asarray(np.memmap(path, np.uint8, "r", 3, (m, -(-n // 4))))
    _check_padding(codes, n)
    ids = [fields[1] for fields in people]
    if len(set(ids)) < n:  # An id need only be unique within its family.
        ids = [f"{fields[0]}_{fields[1]}" for fields in people]
    data = Labelled(
        PackedGenotypes(codes, n, alleles), np.array(snps, object), np.array(ids, object)
    )
    description = (
        f"PLINK, {m:,} SNPs x {n:,} people; each genotype counts the allele in column 6 of the .bim"
    )
    return Contents(data, description, (0.0, 2.0), "table", loss="binomial")


def _snps(path: Path) -> tuple[list[str], list[str]]:
    """Return each SNP's id, or its place if it has none, and its alleles."""
    lines, shared = companion(path, ".bim"), dict[str, str]()
    ids = [
        f"{line[0]}:{line[3]}:{line[5]}:{line[4]}" if line[1] == "." else line[1] for line in lines
    ]
    alleles = (f"{line[4]}/{line[5]}" for line in lines)
    return ids, [shared.setdefault(pair, pair) for pair in alleles]


def _check_padding(codes: np.ndarray, n_people: int) -> None:
    """A .fam that lacks a line or two can still give the right size. Writers pad with one code."""
    spare = codes[:: max(1, len(codes) // 1000), -1] >> 2 * (n_people % 4)
    if n_people % 4 and len(np.unique(spare)) > 1:
        raise Unreadable(
            f"it has genotypes beyond the {n_people:,} people of its .fam, which must have lost a "
            "line. Use three files that were written together."
        )


def _lines_of(path: Path, count: int, kind: str, flag: str) -> list[str]:
    if not path.is_file():
        raise Unreadable(
            f"it is missing. {flag} needs it, with a line for each of the {count:,} {kind}."
        )
    return one_for_each(as_utf8(path.read_bytes(), None)[0].decode().splitlines(), count, kind)


def read_populations(path: Path, count: int, K: int) -> list[str | None]:
    """Read ADMIXTURE's .pop, in which a blank or a dash is a person of unknown ancestry."""
    with naming(path):
        labels = [
            None if line in ("", "-") else line
            for line in _lines_of(path, count, "people", "--supervised")
        ]
        if not 0 < (named := len(set(labels) - {None})) <= K:
            raise Unreadable(
                f"it names {named} populations, but K is {K}. Name from 1 to K of them."
            )
    return labels


def read_frequencies(path: Path, count: int, K: int) -> np.ndarray:
    """Read ADMIXTURE's .P.in."""
    with naming(path):
        lines, P = _lines_of(path, count, "SNPs", "-P"), np.empty((count, K), np.float32)
        for row, line in enumerate(lines):
            try:
                values = list(map(float, line.split()))
            except ValueError:
                values = []
            if len(values) != K or not all(0 <= value <= 1 for value in values):
                raise Unreadable(
                    f"line {row + 1}: {line[:60]!r} is not {K} frequencies. Give the .P of a fit "
                    f"with this K."
                )
            P[row] = values
    return P
