"""Genotypes: each is the count of an allele in two draws."""

from collections import Counter
from dataclasses import replace

from bssmf._data.packed import PackedGenotypes
from bssmf._fitted.fitted import Extras, noting
from bssmf._setup.posing import OpenData
from bssmf._setup.settings import Settings

_LEAST_POPULATION = 8  # people. Fewer with one family id are taken for a family.


def populations_among(families: list[str] | None) -> dict[str, list[str]]:
    """Return the family ids as the note of the samples' groups, if they are populations."""
    sizes = Counter(families or ())
    sizes.pop("0", None)  # unknown
    in_large = sum(size for size in sizes.values() if size >= _LEAST_POPULATION)
    if not families or len(sizes) < 2 or 2 * in_large <= len(families):
        return {}
    return {"groups": [family if family in sizes else "unknown" for family in families]}


def defaults(settings: Settings, data: OpenData) -> Settings:
    settings = settings.preferring("X holds genotypes", loss="binomial")
    # Few calls are missing, and the field's tools report frequencies without a prior.
    settings = settings.choosing("X holds genotypes", loss="squared", prior=None)
    if settings.has_sample_scale:
        return settings
    return replace(
        settings,
        a=0 if settings.a is None else settings.a,
        b=2 if settings.b is None else settings.b,
    )


def extras(settings: Settings, data: OpenData) -> Extras:
    """Other genotypes are matched to the model's by these."""
    X = data.given.X
    if not isinstance(X, PackedGenotypes) or not X.alleles:
        return noting()
    return noting(alleles=list(X.alleles), places=data.given.rows is not None and X.places)
