"""Cross-validation over entries: fit without a part of them, and measure the error on that part."""

from collections.abc import Iterator, Sized
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bssmf._api.choices import open_data
from bssmf._api.fit import known_options, solved
from bssmf._common.resources import check_room, computing
from bssmf._data.annotated import in_memory
from bssmf._data.base import Units
from bssmf._data.complete import Dense
from bssmf._data.counts import divided_counts, with_its_zeros
from bssmf._data.csr import Entries, to_csr
from bssmf._data.forms import STREAM_IT, as_dense, as_matrix
from bssmf._data.frames import unstored_in_frame
from bssmf._data.genotypes import Genotypes
from bssmf._data.holdout import ZEROS_CANNOT_BE_HELD_OUT, by_whole_answers, hold_out, take_columns
from bssmf._data.labels import ON_ONE_SCALE, Labelled
from bssmf._fields.batches import batches_of
from bssmf._fields.spectra import SCENE_WITH_GAPS
from bssmf._fitted.matching import count_shared
from bssmf._model import Fitted
from bssmf._model.new_columns import for_columns
from bssmf._problem.problem import Problem
from bssmf._setup.posing import (
    OpenData,
    by_row_label,
    check_values,
    described_features,
    largest_rank,
    posed_by,
)
from bssmf._setup.settings import Settings
from bssmf._solvers.starts.given import Given
from bssmf_kernels.layout import Array

_SAMPLE = 1 << 19  # entries


class Fold(NamedTuple):
    train: Any
    test: Any
    mask: Any = None
    test_mask: Any = None
    exposure: float = 1.0  # how large the test counts are, relative to the training counts


class Folds:
    """Checked data, and the keywords of the fits to its folds."""

    def __init__(
        self, X: Any, a: Any, b: Any, mask: Any, ranks: list[int], options: dict[str, Any]
    ):
        """What is open is chosen once, from all the data at the middle rank."""
        if options.get("archetypal"):
            raise ValueError(
                "select_rank hides entries, and archetypal=True needs them all. Leave it out."
            )
        rank = ranks[(len(ranks) - 1) // 2]
        settings = Settings.of("bssmf", rank, a, b, known_options("select_rank", options))
        if not isinstance(X, np.ndarray) and hasattr(X, "nbytes"):
            check_room(X.nbytes, "Loading all of X", STREAM_IT)
        self.options = {name: value for name, value in options.items() if name not in settings.open}
        with open_data(X, mask, settings) as (data, settings):
            given, kept = data.given, settings.kept
            bounds = _checked(data, settings, ranks[-1]).bounds
        self.options |= {name: one for name, one in settings.chosen.items() if name != "n_init"}
        if settings.archetypal:
            self.options |= SCENE_WITH_GAPS
        known = settings.known
        self.loss, self._n_threads = settings.loss_type, options.get("n_threads")
        unstored, hides = settings.unstored_as(given.unstored), self.loss.holds_out == "entries"
        self._X, self._mask = in_memory(given.X), given.mask
        if hides and unstored == unstored_in_frame(X) == "zero":  # It has to become dense.
            self._X = X if kept is None else X[kept]
        if hides and self.loss.counts and unstored == "zero":
            self._X = with_its_zeros(self._X)
        with computing(self._n_threads):
            matrix = as_matrix(self._X, given.mask, unstored)
        if hides and not isinstance(matrix, Entries | Dense):
            raise ValueError(f"{ZEROS_CANNOT_BE_HELD_OUT} A sparse mask keeps X sparse, too.")
        self._matrix, self.shape, self._unstored = matrix, matrix.shape, unstored
        self.excess_noise: dict[int, float] = {}  # by rank, where counts are divided
        tables = options.get("row_features"), options.get("column_features")
        self.options |= described_features(self.shape, given, *tables)
        names = np.fromiter(settings.names[0], object) if settings.names[0] else None
        W = None if known.W is None else Labelled(known.W, None, names)  # Labels may name them.
        self.options |= {"known_W": W, "known_H": known.H, "batch": settings.batch}
        self.options |= {"sample_weight": settings.sample_weight, "simplices": settings.simplices}
        self.options["unstored"] = "missing" if hides else unstored
        if options.get("tol") is None:
            self.options["tol"] = self.loss.fold_tol
        self._bounds = [by_row_label(getattr(settings, one), one, given.rows) for one in "ab"]
        # Unless they must hold the hidden entries too, default bounds follow what a fold sees.
        if self.loss.needs_bounds or (given.kind in ON_ONE_SCALE and known.W is None):
            self._bounds = [bounds.a, bounds.b]

    def split(self, count: int, rng: np.random.Generator) -> Iterator[Fold]:
        """Divide the data into `count` equal parts, and yield the fold that hides each."""
        if (size := self._matrix.summary.n_observed) < count:
            raise ValueError(
                f"X has {size} observed entries. Holding out one in {count} needs at least {count}."
            )
        if self.loss.holds_out == "entries":
            yield from self._hidden_entries(count, rng)
            return
        for parts in divided_counts(self._X, self.options["unstored"], 1 / count, rng):
            yield Fold(*parts, self._mask, self._mask, exposure=1 / (count - 1))

    def _hidden_entries(self, count: int, rng: np.random.Generator) -> Iterator[Fold]:
        matrix, size = self._matrix, self._matrix.summary.n_observed
        if isinstance(matrix, Genotypes):
            seed = int(rng.integers(2**62))
            for low, high in pairwise(np.arange(count + 1) / count):
                yield Fold(*matrix.values.split_calls(seed, low, high, self._n_threads))
            return
        check_room(12 * size, "Holding out entries", "Choose the rank on a sample of the columns.")
        if isinstance(matrix, Entries):
            lines = matrix.by_row
            arrays = [to_csr(lines, data, self.shape[1]) for data in lines[2:] if len(data)]
        else:
            assert isinstance(matrix, Dense)
            arrays = [np.ma.array(as_dense(self._X, "X"), mask=matrix.missing())]

        def deal(entries: Sized) -> Array:
            return rng.permutation(np.resize(np.arange(count, dtype=np.int8), len(entries)))

        groups = self.options["simplices"]
        parts = deal(range(size)) if groups is None else by_whole_answers(deal, arrays[0], groups)
        for part in range(count):
            yield Fold(*(side for array in arrays for side in _sides(array, parts == part)))

    def errors(self, fold: Fold, ranks: list[int], seed: int) -> list[float]:
        """Fit from starts that have not seen the hidden part. Return its RMSE or mean deviance."""
        test = fold.test, fold.test_mask, self.options["unstored"], self._n_threads
        errors = []
        for model in self._fits(fold.train, fold.mask, ranks, seed, self.options):
            errors.append(self.loss.error(model.mean_deviance(*test, exposure=fold.exposure)))
            if self.loss.holds_out == "counts" and len(model.H) not in self.excess_noise:
                self.excess_noise[len(model.H)] = self._excess_noise(model, fold)
        return errors

    def _excess_noise(self, model: Fitted, fold: Fold) -> float:
        """Return the variance of some columns' counts about the fit, over the Poisson's."""
        (m, n), rank = self.shape, len(model.H)
        columns = np.arange(size := min(n, max(_SAMPLE // m, 32))) * n // size
        X, mask = (
            None if one is None else take_columns(one, columns) for one in (fold.train, fold.mask)
        )
        with computing(self._n_threads):
            matrix = as_matrix(X, mask, self._unstored).in_units(Units.identity(m, model.W.dtype))
            x, y = matrix.columns(np.arange(size)), model.amounts.T[columns] @ model.W.T
        if (batches := batches_of(model)) is not None:
            y *= model.learned["batch_effects"].T[batches.codes[columns]]
        free = max(1 - rank * (m + n) / model.about.n_observed, 0.3)
        expected = free * np.sum(y / (y + 1), where=~np.isnan(x), dtype=np.float64)
        return float(np.nansum((x - y) ** 2 / (y + 1), dtype=np.float64) / (expected or 1))

    def recurring(self, ranks: list[int], rng: np.random.Generator) -> list[int]:
        """Count the components of each rank that both halves of the samples have.

        They are compared by what they say of the samples, since each entry of W is noisy.
        """
        columns = rng.permutation(np.flatnonzero(self._matrix.column_counts()))
        seed, known = int(rng.integers(2**31)), self.options["known_W"]
        shape = self.shape[0], len(columns) // 2
        most = largest_rank(shape, known=0 if known is None else known.shape[1])
        possible = [rank for rank in ranks if rank <= most and shape[1]]
        if not possible:
            return [0] * len(ranks)
        halves = [self._half(np.sort(one)) for one in np.array_split(columns, 2)]
        fits = (self._fits(X, mask, possible, seed, options) for X, mask, options in halves)
        X, mask, options = halves[0]
        given: dict[str, Any] = {
            name: options.get(name)
            for name in ("column_features", "batch", "unstored", "n_threads")
        }
        counts = [
            count_shared(own.H, for_columns(other, X, mask, warn=False, **given).H)
            for own, other in zip(*fits, strict=True)
        ]
        return counts + [0] * (len(ranks) - len(counts))

    def _half(self, columns: Array) -> tuple[Any, Any, dict[str, Any]]:
        options = dict(self.options)
        if not isinstance(options.get("init", ""), str):
            options["init"] = options["init"][0], np.asarray(options["init"][1])[:, columns]
        if (H := options["known_H"]) is not None:
            options["known_H"] = H[..., columns]
        options["batch"] = options["batch"] and options["batch"].of(columns)
        if (weights := options["sample_weight"]) is not None:
            options["sample_weight"] = weights[columns]
        if (table := options["column_features"]) is not None:
            options["column_features"] = table._replace(values=table.values[columns])
        mask = None if self._mask is None else take_columns(self._mask, columns)
        return take_columns(self._X, columns), mask, options | {"unstored": self._unstored}

    def _fits(
        self, X: Any, mask: Any, ranks: list[int], seed: int, options: dict[str, Any]
    ) -> Iterator[Fitted]:
        """Where the usual start is slow, a rank is grown from the one before."""
        model, (a, b) = None, self._bounds
        for rank in ranks:
            settings = Settings("bssmf", rank, a, b, random_state=seed, **options)
            with open_data(X, mask, settings) as opened:
                posed = posed_by(*opened)
                runs = posed.runs
                plain = runs.init == "auto" and runs.n_starts == 1 and not posed.problem.known
                slow = self.loss.start == "multiplicative"
                if plain and slow and model and rank <= 2 * len(model.H):
                    posed = posed._replace(runs=runs._replace(init=Given(model.W, model.H)))
                model = solved(posed)[0]
            yield model

    def negligible_error(self, fold: Fold) -> float:
        with computing(self._n_threads):
            test = as_matrix(fold.test, None, self.options["unstored"])
        return self.loss.negligible_error(test.summary, test.dtype)


def _checked(data: OpenData, settings: Settings, rank: int) -> Problem:
    """Check all the data once, since the fits to the folds check nothing."""
    bare: dict[str, Any] = {"init": "auto", "row_features": None, "column_features": None}
    settings = replace(settings, rank=rank, **bare)
    check_values(problem := posed_by(data, settings).problem, settings)
    return problem


def _sides(array: Any, held: np.ndarray) -> tuple[Any, Any]:
    return hold_out(array, lambda _: held)
