"""Cross-validation over entries: fit without a part of them, and measure the error on that part."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bssmf._api.checks import by_row_label, natural_bounds
from bssmf._api.fit import described_features, factorize, known_options
from bssmf._api.known import align_known, widened
from bssmf._common.lazy import cached_property
from bssmf._common.resources import check_room, computing
from bssmf._data.annotated import in_memory
from bssmf._data.arrays import as_dense
from bssmf._data.complete import Dense
from bssmf._data.counts import divided_counts
from bssmf._data.entries import Entries
from bssmf._data.forms import as_matrix
from bssmf._data.frames import unstored_in_frame
from bssmf._data.genotypes import Genotypes
from bssmf._data.holdout import ZEROS_CANNOT_BE_HELD_OUT, hold_out, observed_entries
from bssmf._data.labels import take_labels
from bssmf._data.lines import to_csr
from bssmf._problem.constraints import check_bound, resolve_bounds
from bssmf._problem.losses import LIKELIHOODS
from bssmf._problem.settings import Settings

# Below this share of the data's spread, an error tells where the solver stopped, not the rank.
_EXACT = 2e-3
# A fold's binomial deviance settles long before its fit does.
_FOLD_TOL = 1e-5
_MODEL = "loss", "unstored", "sample_scale"


class Folds:
    """Checked data, and the keywords of the fits to its folds."""

    def __init__(self, X: Any, a: Any, b: Any, mask: Any, options: dict[str, Any]) -> None:
        self.options = dict(known_options("select_rank", options))
        known = align_known(take_labels(X, mask), options.get("known_W"), options.get("known_H"))
        given, a, b = known.given, known.of_kept(a), known.of_kept(b)
        self.options |= {"known_W": known.W, "known_H": known.H}
        if options.get("archetypal"):
            raise ValueError(
                "select_rank hides entries, and archetypal=True needs them all. Leave it out."
            )
        settings = Settings(
            "bssmf", 1, **{name: options[name] for name in _MODEL if name in options}
        )
        self.loss, self.unstored = settings.loss, settings.reading(given.unstored)
        self.options["unstored"] = self.unstored if self.loss == "poisson" else "missing"
        self._X, self._mask = in_memory(given.X), given.mask
        if self.loss != "poisson" and self.unstored == unstored_in_frame(X) == "zero":
            self._X = (
                X if known.kept is None else X[known.kept]
            )  # A sparse frame whose zeros are entries has to become dense.
        with computing(options.get("n_threads")):
            matrix = as_matrix(self._X, given.mask, self.unstored)
        if self.loss != "poisson" and not isinstance(matrix, Entries | Dense):
            raise ValueError(f"{ZEROS_CANNOT_BE_HELD_OUT} A sparse mask keeps X sparse, too.")
        self._matrix, self.shape, self.dtype = matrix, matrix.shape, matrix.dtype
        tables = options.get("row_features"), options.get("column_features")
        self.options |= described_features(self.shape, given, *tables)
        a, b = natural_bounds(given.X, a, b, settings)
        self.bounds = by_row_label(a, "a", given.rows), by_row_label(b, "b", given.rows)
        if self.loss != "squared":
            a, b = (check_bound(*pair, self.shape) for pair in zip(self.bounds, "ab", strict=True))
            bounds = widened(resolve_bounds(a, b, matrix.summary, self.dtype), a, b, known.W)
            LIKELIHOODS[self.loss](bounds, matrix.summary.mean).check(matrix.summary)
            if self.loss == "binomial":  # The bounds must hold the hidden entries too.
                self.bounds = bounds.a if a is None else a, bounds.b if b is None else b
                self.options["tol"] = _FOLD_TOL if options.get("tol") is None else options["tol"]

    def split(self, count: int, rng: np.random.Generator) -> Iterator["Fold"]:
        """Divide the entries into `count` equal parts, and yield the fold that hides each."""
        matrix, size = self._matrix, self._matrix.summary.n_observed
        if size < count:
            raise ValueError(
                f"X has {size} observed entries. Holding out one in {count} needs at least {count}."
            )
        if self.loss == "poisson":
            for train, test in divided_counts(self._X, self.unstored, 1 / count, rng):
                yield Fold(self, train, test, self._mask, self._mask, exposure=1 / (count - 1))
            return
        if isinstance(matrix, Genotypes):
            seed = int(rng.integers(2**62))
            for part in range(count):
                yield Fold(
                    self,
                    *matrix.values.divided(
                        seed, part / count, (part + 1) / count, self.options.get("n_threads")
                    ),
                )
            return
        check_room(12 * size, "Holding out entries", "Choose the rank on a sample of the columns.")
        parts = rng.permutation(np.resize(np.arange(count, dtype=np.int8), size))
        if isinstance(matrix, Entries):
            lines = matrix.by_row
            arrays = [to_csr(lines, data, self.shape[1]) for data in lines[2:] if len(data)]
        else:
            assert isinstance(matrix, Dense)
            arrays = [np.ma.array(as_dense(self._X, "X"), mask=matrix.missing())]
        for part in range(count):
            yield Fold(self, *(side for array in arrays for side in _sides(array, parts == part)))


def _sides(array: Any, held: np.ndarray) -> tuple[Any, Any]:
    return hold_out(array, lambda _: held)


class Fold:
    def __init__(
        self,
        data: Folds,
        train: Any,
        test: Any,
        mask: Any = None,
        test_mask: Any = None,
        exposure: float = 1.0,
    ) -> None:
        """`exposure` is how large the test counts are, relative to the training counts."""
        self._exposure = exposure
        self._data, self._train, self._test = data, train, test
        self._mask, self._test_mask = mask, test_mask

    def error(self, rank: int, seed: int) -> float:
        """Fit, from a start that has not seen the hidden entries. Return their RMSE or deviance."""
        data = self._data
        settings = Settings("bssmf", rank, random_state=seed, is_a_trial=True, **data.options)
        model = factorize(self._train, self._mask, *data.bounds, settings)
        if data.loss != "squared":
            reading = settings.reading(None), settings.n_threads
            return model._deviance(self._test, self._test_mask, *reading, exposure=self._exposure)
        rows, columns, values = self._entries
        return self._rms(model.predict(rows, columns) - values)

    def exact_error(self) -> float:
        """Return the error that counts as none, given the spread within rows and the rounding."""
        if self._data.loss != "squared":
            return _EXACT**2 if self._data.loss == "binomial" else 0.0
        rows, _, values = self._entries
        means = np.bincount(rows, values)[rows] / np.bincount(rows)[rows]
        rounding = 16 * float(np.finfo(values.dtype).eps) * self._rms(values)
        return _EXACT * self._rms(values - means) + rounding

    @cached_property
    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns, values = observed_entries(self._test)
        return rows, columns, values.astype(self._data.dtype)

    def _rms(self, errors: np.ndarray) -> float:
        weights = None if self._test_mask is None else self._test_mask.data
        return float(np.sqrt(np.average(np.square(errors, dtype=float), weights=weights)))
