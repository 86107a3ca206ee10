"""The losses. Each is one class that owns all that differs about it, so none is asked its name."""

from bssmf._problem.losses import batches, binomial, negative_binomial, poisson, robust, squared
from bssmf._problem.losses.base import LOSSES, Loss

__all__ = [
    "LOSSES",
    "Loss",
    "batches",
    "binomial",
    "negative_binomial",
    "poisson",
    "robust",
    "squared",
]
