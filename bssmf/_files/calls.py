"""What the readers of genotypes share: calls become two-bit codes as they are read."""

from collections import Counter
from functools import lru_cache

import numpy as np

from bssmf._data.labels import Labelled
from bssmf._data.packed import PackedGenotypes, pack
from bssmf._files.contents import Contents, Unreadable
from bssmf._files.unpack import check_claim

MISSING = 3
MULTI_ALLELIC = "sites with more than two alleles were left out"
HALF_MISSING = "half-missing calls count as missing"
_SEXES = {"M": "1", "F": "2"}


def person(name: str, sex: str = "0") -> list[str]:
    """Return the line of a .fam for someone without a pedigree."""
    return ["0", name, "0", "0", sex]


class Sites:
    """The SNPs of a file, in order."""

    def __init__(self) -> None:
        self.ids, self.places, self.alleles = list[str](), list[str](), list[str]()
        self._shared = dict[str, str]()

    def add(self, chromosome: str, name: str, position: str, other: str, counted: str) -> None:
        self.ids.append(f"{chromosome}:{position}:{counted}:{other}" if name == "." else name)
        self.places.append(f"{numbered(chromosome)}:{position}")
        self.alleles.append(self._shared.setdefault(pair := f"{other}/{counted}", pair))

    def distinct_ids(self) -> list[str]:
        """The lines of a site that was split share its id, so they get their alleles too."""
        counts, ids = Counter(self.ids), list(self.ids)
        for row, pair in enumerate(self.alleles if len(counts) < len(ids) else ()):
            if counts[ids[row]] > 1:
                ids[row] = ":".join([ids[row], self.places[row], *pair.split("/")[::-1]])
        return ids


@lru_cache(256)  # It is asked for every SNP.
def numbered(chromosome: str) -> str:
    """Return one name for 23, X and chrX, by PLINK's numbers for people."""
    name = chromosome.upper().removeprefix("CHR")
    return {"X": "23", "Y": "24", "XY": "25", "M": "26", "MT": "26"}.get(name, name)


class GenotypeBuffer:
    """The codes of the SNPs so far, and a count of each thing that the user should hear of."""

    def __init__(self, n_people: int) -> None:
        if not n_people:
            raise Unreadable("it lists sites, but no people. Give a file with their genotypes.")
        self._bytes, self._width, self.tally = bytearray(), -(-n_people // 4), Counter[str]()

    def add(self, counts: np.ndarray) -> None:
        self._bytes += pack(counts).tobytes()
        if len(self._bytes) % (1 << 20) < counts.size:
            check_claim(len(self._bytes))

    @property
    def codes(self) -> np.ndarray:
        return np.frombuffer(self._bytes, np.uint8).reshape(-1, self._width)


def as_contents(
    kind: str, codes: np.ndarray, sites: Sites, people: list[list[str]] | int, notes: list[str]
) -> Contents:
    """`people` are the lines of a .fam, or their number."""
    if not len(codes):
        raise Unreadable(
            "it has no SNP with at most two alleles. Give the whole file, or split its sites: "
            "bcftools norm -m-"
        )
    if isinstance(people, int):
        n, families, ids, sexes = people, None, None, None
    else:
        n, families = len(people), [fields[0] for fields in people]
        ids = [fields[1] for fields in people]
        sexes = [_SEXES.get(fields[4][:1].upper(), fields[4]) for fields in people]
        if len(set(ids)) < n:  # An id need only be unique within its family.
            ids = [f"{fields[0]}_{fields[1]}" for fields in people]
    names = sites.distinct_ids() or None
    rows, columns = (None if one is None else np.array(one, object) for one in (names, ids))
    genotypes = PackedGenotypes(codes, n, sites.alleles or None, sites.places or None)
    data = Labelled(genotypes, rows, columns, kind="genotypes")
    description = "; ".join([f"{kind}, {len(codes):,} SNPs x {n:,} people", *notes])
    return Contents(data, description, "table", sexes=sexes, families=families)
