"""Pictures of a factorization. Each draws on `ax`, or a new one, and returns its artists."""

from bssmf.plot._components import basis_images, mixture, spectra
from bssmf.plot._diagnostics import convergence, rank_selection, stability
from bssmf.plot._profiles import profiles
from bssmf.plot._samples import memberships, simplex

__all__ = [
    "basis_images",
    "convergence",
    "memberships",
    "mixture",
    "profiles",
    "rank_selection",
    "simplex",
    "spectra",
    "stability",
]
