"""A fit as users meet it: predicting, new columns, its file, and the way to each field's extras."""

from bssmf._fitted.fitted import Fitted
from bssmf._model.factorization import Factorization, as_factorization, fitted_of, load

__all__ = ["Factorization", "Fitted", "as_factorization", "fitted_of", "load"]
