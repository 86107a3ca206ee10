"""What the plain call chooses, and that every door chooses alike."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from anndata import AnnData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import reference
from benchmarks.measure import peak_bytes
from bssmf import BSSMF, bssmf, from_triplets, load, mf, nmf, read, select_rank, split_entries
from bssmf.identifiability import stability

RNG = np.random.default_rng(0)
W, H = RNG.random((40, 3)), RNG.dirichlet([0.3] * 3, 90).T
TABLE = W @ H + RNG.normal(0, 0.01, (40, 90))
STARS = RNG.normal(1 + 4 * W @ H, 0.7).round().clip(1, 5)
RATED = RNG.random(STARS.shape) < 0.25
COUNTS = RNG.poisson(RNG.dirichlet([0.3] * 40, 3).T @ H * np.geomspace(200, 20_000, 90))
PAPER = {"loss": "squared", "prior": None, "n_init": 1}


def error_of(found, truth=H):
    costs = np.abs(found[:, None] - truth).mean(axis=2)
    return costs[linear_sum_assignment(costs)].mean()


def write(kind, folder):
    if kind == "genotypes":
        return reference.write_plink(folder / "x.bed", reference.genotypes()[0]), {}
    if kind == "cells":
        AnnData(sparse.csr_matrix(COUNTS.T.astype(float))).write_h5ad(folder / "x.h5ad")
        return folder / "x.h5ad", {}
    if kind == "scene":
        np.save(folder / "x.npy", (TABLE * np.linspace(0.5, 2, 90)).T.reshape(9, 10, 40))
        return folder / "x.npy", {"samples": "pixels"}
    if kind == "ratings":
        items, users = np.nonzero(RATED)
        table = pd.DataFrame({"user": users, "item": items, "rating": STARS[RATED]})
    else:
        survey = np.where(np.random.default_rng(1).random(STARS.shape) < 0.01, np.nan, STARS)
        table = pd.DataFrame((COUNTS if kind == "counts" else survey).T).add_prefix("q")
    table.to_csv(folder / "x.csv", index=False)
    return folder / "x.csv", {}


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("ratings", {"loss": "squared", "prior": "learned", "n_init": 1}),
        ("survey", {"loss": "squared", "prior": None, "n_init": "search"}),
        ("counts", {"loss": "poisson", "prior": None, "n_init": "search"}),
        ("cells", {"loss": "poisson"}),
        ("genotypes", {"loss": "binomial", "prior": None, "n_init": "search"}),
        ("scene", {"loss": "robust", "sample_scale": True, "archetypal": True}),
    ],
)
def test_python_the_estimator_and_the_command_fit_one_model(kind, expected, tmp_path, command):
    path, hints = write(kind, tmp_path)
    data = read(path, **hints)
    model = bssmf(data, 3, random_state=0)
    assert expected.items() <= model.settings.items()
    assert all(f"{name}={value!r}" in repr(model) for name, value in model.settings.items())
    assert_array_equal(bssmf(data, 3, random_state=0, **model.settings).W, model.W)

    flags = [f"--{name}={value}" for name, value in hints.items()]
    summary = json.loads(command("fit", path, "-r3", "-o", "model", "--json", *flags).out)
    assert summary["settings"] == load("model").settings == model.settings
    assert_array_equal(load("model").W, model.W)

    estimator = BSSMF(3, random_state=0).fit(data)
    assert estimator.model_.settings.items() <= model.settings.items()
    assert error_of(estimator.model_.H, model.H) < 1e-3


def test_what_is_given_is_kept_and_is_not_among_the_choices():
    assert bssmf(COUNTS, 3, **PAPER).settings == {}
    assert bssmf(COUNTS, 3, solver="titan", max_iter=2, tol=0).settings == PAPER
    model = bssmf(COUNTS, 3, loss="squared", n_init=2)
    assert (model.settings, model.log_likelihood) == ({"prior": None}, None)


def test_bounded_whole_numbers_are_not_taken_for_counts():
    pixels = (400 * TABLE * np.geomspace(0.2, 2, 90)).round().clip(0, 255)
    mixed_units = np.r_[STARS[:12], [RNG.integers(18, 90, 90)], [RNG.integers(10, 900, 90)]]
    for X, bounds in (COUNTS, (0, COUNTS.max())), (pixels, ()), (STARS, ()), (mixed_units, ()):
        assert bssmf(X, 3, *bounds, n_init=1).log_likelihood is None


@pytest.mark.parametrize("fit", [bssmf, nmf, mf])
def test_the_plain_call_predicts_thin_ratings_better_than_each_rows_mean(fit):
    model = fit(reference.stored(STARS, RATED), 15, random_state=0)
    means = np.nanmean(np.where(RATED, STARS, np.nan), axis=1, keepdims=True)
    errors = [np.mean((one - STARS)[~RATED] ** 2) for one in (model.reconstruct(), means)]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("fit", [bssmf, nmf, mf])
@pytest.mark.parametrize(("columns", "share"), [(90, 1), (90, 0.97), (90, 0.7), (12, 0.7)])
def test_exact_data_is_recovered_with_or_without_gaps(fit, columns, share):
    X = (W @ H)[:, :columns]
    seen = np.random.default_rng(1).random(X.shape) < share
    options = {"a": 0, "b": 1} if fit is bssmf else {}
    assert_allclose(fit(X, 3, mask=seen, random_state=0, **options).reconstruct(), X, atol=2e-3)


def test_nothing_is_spent_where_one_start_is_as_good():
    for model in bssmf(TABLE, 1), mf(TABLE, 3), bssmf(TABLE, 3, known_W=W):
        assert model.settings["n_init"] == 1


def test_a_prior_has_converged_only_once_its_components_have_settled():
    X = np.where(np.random.default_rng(1).random(STARS.shape) < 0.01, np.nan, STARS)
    quick = bssmf(X, 4, 1, 5, prior="learned", random_state=0)
    long = bssmf(X, 4, 1, 5, prior="learned", random_state=0, tol=0, max_iter=400)
    assert quick.converged
    assert np.sqrt(np.mean((quick.W - long.W) ** 2)) < 0.15


def test_a_large_fit_under_the_prior_says_that_only_its_predictions_have_settled():
    from benchmarks.data import skewed_ratings

    X = skewed_ratings(40_000, (400, 600))
    model = bssmf(X, 8, 1, 5, random_state=0)
    assert (model.converged, "predictions settled" in repr(model)) == (False, True)
    assert bssmf(X, 8, 1, 5, tol=5e-4, random_state=0).converged


def test_no_held_out_answer_of_yes_or_no_is_taken_for_impossible():
    train, test = split_entries(RNG.binomial(1, W[:16].round() * 0.9 @ H + 0.05), 0.2, 0)
    lowest = []
    for options in {}, {"prior": None}:
        model = bssmf(train, 4, 0, 1, loss="binomial", random_state=0, **options)
        lowest.append(np.nanmin(1 - np.abs(test - model.reconstruct())))
        assert_allclose(model.transform(train), model.H, atol=0.1)
    assert lowest[0] > 5e-3 > 1e-6 > lowest[1]


@pytest.mark.parametrize("fit", [bssmf, nmf])
@pytest.mark.parametrize("value", [40.0, -300.5, 1e20])
def test_a_few_gross_entries_do_not_decide_the_fit(fit, value):
    X = TABLE.copy()
    X[[3, 20, 31], [5, 30, 60]] = value * np.array([1, 1.3, 1.7])
    assert np.abs(fit(X, 3, random_state=0).reconstruct() - W @ H).mean() < 0.01


def test_gross_entries_among_thin_ratings_are_refused():
    X = np.where(RATED, STARS, np.nan)
    X[3, RATED[3].argmax()] = 455
    with pytest.raises(ValueError, match=r"such as 455.*check=False"):
        bssmf(X, 3)
    assert bssmf(X, 3, check=False).b.max() == 455


def test_a_feature_in_larger_units_does_not_decide_the_fit():
    X = np.r_[TABLE[:10], [RNG.normal(40_000, 9000, 90)]]
    assert error_of(bssmf(X, 3, random_state=0).H) < 0.1
    assert error_of(bssmf(X, 3, loss="squared", random_state=0).H) > 0.2


def test_a_zero_for_no_answer_is_refused_where_the_bounds_rule_it_out():
    with pytest.raises(ValueError, match="If 0 stands for 'no answer'"):
        bssmf(STARS * RATED, 3, 1, 5)


@pytest.mark.parametrize("factor", [0.01, 2, 100])
def test_known_components_in_other_units_give_the_true_shares(factor):
    assert_allclose(bssmf(factor * W @ H, 3, known_W=W).H, H, atol=1e-3)
    with pytest.raises(ValueError, match="times"):
        bssmf(factor * W @ H, 3, known_W=W, sample_scale=False)


def test_default_bounds_leave_room_for_a_free_component_beside_known_ones():
    mixed = RNG.dirichlet([3] * 3, 90).T
    found, right = (
        error_of(bssmf(W @ mixed, 3, *bounds, known_W=W[:, :2], random_state=0).H, mixed)
        for bounds in ((), (0, 1))
    )
    assert found < right + 0.03


@pytest.mark.parametrize("name", ["movieId", "id", "sample_id", "Unnamed: 0"])
def test_a_frames_column_of_ids_gives_its_labels(name):
    ids = RNG.choice(90_000, 40, replace=False)
    frame = pd.DataFrame(TABLE).add_prefix("u")
    frame.insert(2, name, ids)
    expected = bssmf(TABLE, 3, n_init=1, random_state=0)
    for table in frame, pl.from_pandas(frame):
        model = bssmf(table, 3, n_init=1, random_state=0)
        assert_array_equal(model.row_labels, ids)
        assert_allclose(model.W, expected.W, atol=1e-8)
    assert_array_equal(bssmf(frame.T, 3, n_init=1).column_labels, ids)
    with pytest.raises(ValueError, match="holds ids"):
        BSSMF(3).fit(frame)


def test_a_checkpoint_resumes_with_its_own_choices(tmp_path):
    call = {"X": COUNTS, "r": 3, "random_state": 0, "checkpoint": tmp_path / "fit"}
    bssmf(**call, **PAPER, callback=lambda now: now.iteration == 3)
    resumed = bssmf(**call)
    assert resumed.settings == PAPER
    assert_array_equal(resumed.W, bssmf(COUNTS, 3, random_state=0, **PAPER).W)


def test_ranks_and_restarts_are_judged_under_the_chosen_loss():
    assert select_rank(COUNTS, [2, 3], folds=2, random_state=0).measure == "deviance"
    assert stability(COUNTS, 3, n_runs=2, random_state=0).model.log_likelihood is not None


@pytest.mark.parametrize(("rank", "flag"), [(4, "auto"), (7, "auto"), (7, "6-8")])
def test_the_command_finds_a_rank_between_those_that_it_tries_first(rank, flag, command):
    rng = np.random.default_rng(0)
    X = rng.dirichlet([0.3] * rank, 150) @ rng.random((rank, 18))
    np.save("X.npy", rng.normal(X, 0.02))
    assert json.loads(command("fit", "X.npy", "-r", flag, "--json").out)["rank"] == rank


def test_a_person_without_calls_gets_no_line_in_a_q_file(command, tmp_path):
    G = reference.genotypes()[0]
    G[:, 4] = np.nan
    reference.write_plink(tmp_path / "x.bed", G)
    done = command("admixture", "x.bed", 2)
    assert (done.status, "'004'" in done.err, (tmp_path / "x.2.Q").exists()) == (1, True, False)
    assert not command("admixture", "x.bed", 2, "--no-check").status


SMALL_COUNTS = RNG.poisson(30 * RNG.dirichlet([0.1] * 40, 3).T @ H).astype(float)


@pytest.mark.parametrize("fit", [bssmf, nmf, mf])
@pytest.mark.parametrize("X", [SMALL_COUNTS, np.log1p(SMALL_COUNTS)], ids=["raw", "logged"])
def test_sparse_counts_are_fitted_as_their_array_is(fit, X):
    found, expected = (fit(one, 3, n_init=1, random_state=0) for one in (sparse.csr_array(X), X))
    assert found.loss == pytest.approx(expected.loss, rel=1e-3)
    assert_allclose(expected.transform(sparse.csr_array(X)), expected.transform(X), atol=1e-4)


def test_the_bounds_and_the_mask_say_what_is_unstored():
    blocks = np.kron(np.eye(2), np.ones((4, 5)))
    masked = bssmf(sparse.csr_array(blocks), 2, 0, 1, np.eye(8, 10) == 0, random_state=0)
    assert masked.reconstruct()[blocks == 0].max() < 0.01
    ratings = reference.stored(STARS, RATED)
    assert bssmf(ratings, 2, 1, 5, np.ones(STARS.shape)).settings["unstored"] == "missing"
    assert BSSMF(2, (1, 5)).fit(ratings.T).model_.settings["prior"] == "learned"


@pytest.mark.parametrize(
    "X",
    [
        sparse.csr_array(SMALL_COUNTS * RNG.lognormal(0, 1, (40, 1))),
        from_triplets(*np.nonzero(SMALL_COUNTS), SMALL_COUNTS[SMALL_COUNTS > 0]),
        sparse.csr_array(RATED),
    ],
    ids=["weights of words", "triplets of counts", "clicks"],
)
def test_sparse_data_in_doubt_is_asked_about(X):
    with pytest.raises(ValueError, match="unstored='zero' or unstored='missing'"):
        bssmf(X, 3)
    assert bssmf(X, 3, unstored="zero", n_init=1).reconstruct().min() < 0.1


def test_a_small_weighted_fit_ends_where_the_best_of_many_starts_does():
    rng = np.random.default_rng(1)
    clean = (
        rng.lognormal(0, 1.5, (13, 9))
        * rng.lognormal(0, 3, (13, 1))
        @ rng.lognormal(0, 2, (9, 200))
    )
    spread = 0.1 * clean + 0.02 * clean.mean(axis=1, keepdims=True)
    X, weights = rng.normal(clean, spread).clip(0), spread**-2
    singles = [nmf(X, 6, weights, n_init=1, random_state=seed).loss for seed in range(10)]
    assert max(singles) > 1.1 * min(singles)
    worst = int(np.argmax(singles))
    assert nmf(X, 6, weights, random_state=worst).loss < 1.02 * min(singles)


def test_a_rank_that_is_too_high_is_refused_without_work_at_that_rank():
    X = np.random.default_rng(0).random((30, 20_000))

    def refused():
        with pytest.raises(ValueError, match="r is 2000"):
            bssmf(X, 2000)

    refused()  # It may compile.
    assert peak_bytes(refused) < 5 * X.nbytes


def test_of_two_tables_the_first_is_always_the_reason_for_the_prior():
    rng = np.random.default_rng(0)
    tables = {"row_features": rng.random((20, 2)), "column_features": rng.random((30, 2))}
    assert "row_features needs them" in repr(bssmf(rng.random((20, 30)), 2, **tables))
