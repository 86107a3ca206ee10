"""The result of a fit: looking up, predicting, recommending and saving."""

from bssmf._model.factorization import Factorization, load

__all__ = ["Factorization", "load"]
