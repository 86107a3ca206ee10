"""A sample of weight k counts as k copies of itself."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bssmf import BSSMF, bssmf, load, nmf, select_rank, standard_errors

RNG = np.random.default_rng(0)
W, H = RNG.uniform(0.1, 0.9, (30, 3)), RNG.dirichlet([0.5] * 3, 60).T
TABLE = (W @ H + RNG.normal(0, 0.05, (30, 60))).clip(0, 1)
COPIES = RNG.integers(1, 4, 60)
EACH = np.arange(60).repeat(COPIES)
HOLED, THIN = (np.where(RNG.random(TABLE.shape) < share, TABLE, np.nan) for share in (0.9, 0.45))
COUNTS, CALLS = RNG.poisson(4 * W @ H), RNG.binomial(2, W @ H)
FITS = {
    "dense": (bssmf, TABLE, {}),
    "holes": (bssmf, HOLED, {}),
    "entries": (bssmf, THIN, {}),
    "nmf": (nmf, sparse.csr_array(TABLE), {"unstored": "zero"}),
    "Algorithm 1": (bssmf, THIN, {"solver": "titan", "center": False}),
    "Algorithm 1, dense": (bssmf, HOLED, {"solver": "titan", "center": False}),
    "counts": (bssmf, COUNTS, {"loss": "poisson"}),
    "sparse counts": (bssmf, sparse.csr_array(COUNTS), {"loss": "poisson"}),
    "smoothed": (bssmf, COUNTS, {"loss": "poisson", "prior": "learned"}),
    "binomial": (bssmf, CALLS, {"loss": "binomial"}),
    "sparse calls": (bssmf, sparse.csr_array(CALLS), {"loss": "binomial", "unstored": "zero"}),
}


def both(fit, X, steps=8, weights=COPIES, **options):
    options = {"loss": "squared", "prior": None, "max_iter": steps, "tol": 0} | options
    options |= {"a": 0, "b": 1} if fit is bssmf and options["loss"] in ("squared", "robust") else {}
    weighted = fit(X, 3, sample_weight=weights, init=(W, H), **options)
    return weighted, fit(X[:, EACH], 3, init=(W, H[:, EACH]), **options)


@pytest.mark.parametrize("name", FITS)
def test_a_weight_of_two_is_the_sample_twice(name):
    fit, X, options = FITS[name]
    weighted, copied = both(fit, X, **options)
    assert_allclose(weighted.reconstruct()[:, EACH], copied.reconstruct(), atol=5e-3)
    assert weighted.loss == pytest.approx(copied.loss, rel=1e-4)
    assert (weighted.log_likelihood or 0) == pytest.approx(copied.log_likelihood or 0, rel=1e-4)


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (TABLE, {"prior": "learned"}),
        (HOLED, {"prior": "learned"}),
        (THIN, {"prior": "learned"}),
        (TABLE, {"loss": "robust"}),
        (COUNTS, {"loss": "negative_binomial"}),
    ],
)
def test_so_it_is_where_more_is_learned(X, options):
    weighted, copied = both(bssmf, X, 30, **options)
    plain = both(bssmf, X, 30, np.ones(60), **options)[0]
    gaps = [np.std(one.reconstruct()[:, EACH] - copied.reconstruct()) for one in (weighted, plain)]
    assert gaps[0] < 0.15 * gaps[1]


@pytest.mark.parametrize(
    ("X", "options"),
    [
        (HOLED, {"loss": "squared"}),
        (THIN, {"loss": "squared"}),
        (TABLE, {"loss": "robust"}),
        (COUNTS, {"loss": "poisson"}),
        (sparse.csr_array(COUNTS), {"loss": "negative_binomial"}),
        (CALLS, {"loss": "binomial"}),
    ],
)
def test_a_score_counts_the_copies_too(X, options):
    fitted = BSSMF(3, n_init=1, random_state=0, **options).fit(X.T, sample_weight=COPIES[::-1])
    assert fitted.score(X.T, sample_weight=COPIES) == pytest.approx(fitted.score(X[:, EACH].T))


def test_samples_of_weight_0_do_not_count_in_the_held_out_error():
    X, weights = np.c_[TABLE, RNG.integers(2, size=(30, 60))], np.repeat([1, 0], 60)
    found = select_rank(X, [3], 0, 1, sample_weight=weights, folds=2, random_state=0)
    assert found.mean[0] == pytest.approx(0.055, abs=0.01)  # The noise is 0.05.


def test_a_sample_of_weight_0_has_no_say_and_still_gets_its_mixture():
    options = {"loss": "squared", "tol": 0, "max_iter": 20, "check": False}
    X, start = np.c_[TABLE, np.full(30, 9.0)], np.c_[H, [1, 0, 0]]
    weighted = bssmf(X, 3, sample_weight=[1] * 60 + [0], init=(TABLE[:, :3], start), **options)
    without = bssmf(TABLE, 3, init=(TABLE[:, :3], H), **options)
    assert_allclose(weighted.W, without.W, atol=1e-3)
    assert_allclose(weighted.H[:, -1:], weighted.transform(X[:, -1:], check=False), atol=1e-6)


def test_weights_reach_blocks_files_and_the_other_calls(tmp_path):
    options = {"sample_weight": COPIES, "random_state": 0, "n_init": 1, "prior": "learned"}
    model = bssmf(HOLED, 3, **options)
    assert_allclose(bssmf(da.from_array(HOLED, (30, 25)), 3, **options).W, model.W, atol=1e-5)
    model.save(tmp_path / "model.npz")
    assert standard_errors(load(tmp_path / "model.npz"), HOLED, 2, of="W").shape == (30, 3)
    assert select_rank(HOLED, [1, 3], folds=2, **options).best == 3


def test_a_model_of_weighted_ratings_takes_in_new_users(tmp_path):
    model = bssmf(
        sparse.csr_array(np.nan_to_num(THIN)), 3, 0, 1, unstored="missing", sample_weight=COPIES
    )
    new = np.full((30, 61), np.nan)
    new[:5, 60] = TABLE[:5, 0]
    model.update(new).save(tmp_path / "model.npz")
    assert load(tmp_path / "model.npz").H.shape == (3, 61)


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (COPIES[1:], "59 values"),
        (-COPIES, "at least 0"),
        (0 * COPIES, "zero"),
        (COPIES / 120, "mean"),
    ],
)
def test_weights_that_cannot_be_meant_are_refused(weights, cause):
    with pytest.raises(ValueError, match=cause):
        bssmf(THIN, 3, sample_weight=weights)


@pytest.mark.parametrize(("fit", "rank"), [(bssmf, 3), (nmf, 3), (bssmf, 36)])
def test_weights_of_one_change_nothing_under_the_prior(fit, rank):
    rng = np.random.default_rng(0)
    X = np.where(rng.random((50, 90)) < 0.4, rng.random((50, 4)) @ rng.random((4, 90)), np.nan)
    options = {"prior": "learned", "max_iter": 5, "tol": 0, "random_state": 0}
    ones = fit(X, rank, sample_weight=np.ones(90), **options)
    assert_allclose(ones.W, fit(X, rank, **options).W, atol=1e-6)


@pytest.mark.parametrize("options", [{"min_volume": 0.3}, {"sample_scale": True}])
def test_wild_samples_of_weight_0_set_no_unit(options):
    options = options | {"loss": "squared", "n_init": 1, "random_state": 0, "check": False}
    X = np.c_[np.full((30, 20), 1000.0), TABLE]
    weighted = bssmf(X, 3, sample_weight=np.arange(80) >= 20, **options)
    without = bssmf(TABLE, 3, **options)
    assert weighted.loss == pytest.approx(without.loss, rel=0.01)
    assert weighted.W.mean() == pytest.approx(without.W.mean(), rel=0.01)
