"""What a model knows of the fit that made it."""

from typing import NamedTuple

import numpy as np


class About(NamedTuple):
    """What was fitted, and to what data."""

    model: str
    unstored: str
    min_volume: float
    n_observed: int
    total_weight: float
    baseline_loss: float  # of predicting each row's mean
    loss: str = "squared"
    log_likelihood: float | None = None
    n_known: int = 0  # columns of W
    bounds_on: str = "components"
    median: float | None = None  # of ratings. Files before format 3 have none.
    below_median: float | None = None  # the next lower value, if there is one

    @property
    def error_name(self) -> str:
        return "RMSE" if self.loss == "squared" else "deviance"

    def error(self, loss: float) -> float:
        """Return the RMSE, or the mean deviance, that this loss on the fitted data stands for."""
        mean = 2 * loss / self.total_weight
        return float(np.sqrt(mean)) if self.loss == "squared" else mean
