"""Groups of rows that sum to 1 in each component."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bssmf import bssmf, select_rank, standard_errors
from bssmf._data.labels import Labelled

RNG = np.random.default_rng(0)
SIZES = [2, 3, 4, 5] * 8
GROUPS = np.r_[np.arange(32).repeat(SIZES), -1]
W = np.concatenate([RNG.dirichlet([0.3] * size, 3).T for size in SIZES])
H = RNG.dirichlet([0.2] * 3, 500).T


def drawn():
    parts = np.split(W @ H, np.cumsum(SIZES)[:-1])
    answers = [RNG.multinomial(1, part.T / part.T.sum(axis=1, keepdims=True)).T for part in parts]
    skipped = [np.where(RNG.random(500) < 0.1, np.nan, part) for part in answers]
    return np.r_[np.concatenate(skipped), [[20, 50, 70] @ H + RNG.normal(0, 5, 500)]]


X = Labelled(drawn(), kind="table", simplices=GROUPS)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": None, "n_init": 1},
        {"loss": "binomial", "n_init": 1},
        {"sample_weight": 1 + H[0]},
    ],
)
def test_each_group_sums_to_one_and_the_truth_is_found(options):
    model = bssmf(X, 3, random_state=0, **options)
    assert model.W.min() >= 0
    assert_allclose(np.add.reduceat(model.W[:-1], np.cumsum([0, *SIZES[:-1]])), 1, atol=1e-9)
    assert np.corrcoef(W.T, model.W[:-1].T)[:3, 3:].max(axis=1).min() > 0.9


def test_given_h_the_rows_are_the_constrained_optimum():
    data = Labelled(X.matrix[:5], simplices=GROUPS[:5])
    model = bssmf(data, 3, known_H=H, prior=None, n_init=1, tol=0, max_iter=30)

    def loss(w):
        return 0.5 * np.nansum((data.matrix - w.reshape(5, 3) @ H) ** 2)

    sums = {"type": "eq", "fun": lambda w: np.add.reduceat(w.reshape(5, 3), [0, 2]).ravel() - 1}
    best = minimize(loss, np.full(15, 0.4), bounds=[(0, 1)] * 15, constraints=sums, tol=1e-12)
    assert_allclose(model.W.ravel(), best.x, atol=1e-4)
    assert model.loss == pytest.approx(best.fun)


def test_choosing_the_rank_hides_whole_answers():
    assert select_rank(X, [1, 2, 3, 12], folds=2, random_state=0).chosen == 3


def test_so_it_does_where_each_person_answers_a_few_questions():
    """The rest of an answer would give its hidden row away, and the highest rank would win."""
    asked = np.random.default_rng(1).random((33, 500)) < 0.45
    rows = slice(sum(SIZES[:8]))
    thin = replace(
        X, matrix=np.where(asked[GROUPS], X.matrix, np.nan)[rows], simplices=GROUPS[rows]
    )
    assert select_rank(thin, [1, 3, 20], folds=2, random_state=0).best <= 3


@pytest.mark.parametrize("of", ["H", "W"])
def test_standard_errors_keep_the_sums(of):
    """Where a question has two answers, one is 1 less the other, and so just as uncertain."""
    model = bssmf(X, 3, random_state=0)
    errors = standard_errors(model, X, 10, of=of, random_state=0)
    assert 0.005 < np.median(errors) < 0.2
    if of == "W":
        assert_allclose(errors[0], errors[1], atol=1e-9)


def test_what_would_not_keep_the_sums_is_refused():
    with pytest.raises(ValueError, match="sum to 1"):
        bssmf(X, 3, solver="titan")
