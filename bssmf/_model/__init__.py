"""The result of a fit: looking up, predicting, recommending and saving."""

from bssmf._model.factorization import Factorization, as_factorization, fitted_of, load
from bssmf._model.fitted import Fitted

__all__ = ["Factorization", "Fitted", "as_factorization", "fitted_of", "load"]
