import numpy as np
import pytest
from numpy.testing import assert_allclose

from bssmf import bssmf, load, metrics
from bssmf.identifiability import ambiguity

H = np.array([[1, 3, 3, 1, 0, 0], [3, 1, 0, 0, 1, 3], [0, 0, 1, 3, 3, 1]]) / 4
W = np.array([[2, 3, 3, 2, 0, 0], [3, 2, 0, 0, 2, 3], [0, 0, 2, 3, 3, 2]]).T


def test_the_papers_example_is_narrow_within_its_bounds_and_wide_without():
    assert ambiguity(bssmf(W @ H, 3, 0, 3, random_state=0)).width.max() < 1e-4
    loose = ambiguity(bssmf(W @ H, 3, -3, 6, init=(W, H)))
    assert loose.wide
    assert "does not settle" in str(loose)
    assert (loose.low <= H + 1e-9).all()
    assert (loose.high >= H - 1e-9).all()


def test_at_rank_two_the_range_is_that_of_the_line_through_the_samples():
    places = np.array([0.3, 0.5, 0.6])
    found = ambiguity(
        bssmf(
            [places, 1 - places],
            2,
            0,
            1,
            init=([[0.8, 0.1], [0.2, 0.9]], np.array([places - 0.1, 0.8 - places]) / 0.7),
        )
    )
    assert_allclose(found.low[0], (places - 0.3) / 0.7, atol=1e-3)
    assert_allclose(found.high[0], places / 0.6, atol=1e-3)


def test_known_components_and_pure_samples_close_the_range():
    X = np.c_[W, W @ H]
    assert ambiguity(bssmf(X, 3, -3, 6, random_state=0)).wide
    assert ambiguity(bssmf(X, 3, -3, 6, known_W=W)).width.max() == 0
    assert ambiguity(bssmf(X, 3, -3, 6, known_H=[0, 1, 2] + [None] * 6)).width.max() == 0


def test_moving_all_at_once_finds_more_than_moving_one_at_a_time():
    rng = np.random.default_rng(0)
    start = rng.uniform(0.1, 0.9, (20, 4)), rng.dirichlet([2] * 4, 30).T
    model = bssmf(start[0] @ start[1], 4, 0, 1, init=start)
    assert (ambiguity(model).width > ambiguity(model, thorough=False).width).all()


def test_default_bounds_do_not_narrow_the_range_even_after_saving(tmp_path):
    rng = np.random.default_rng(0)
    share = rng.uniform(0.25, 0.75, 100)
    peaks = np.exp(-0.5 * ((np.arange(80)[:, None] - [25, 55]) / [5, 8]) ** 2)
    X = (peaks @ [share, 1 - share] + rng.normal(0, 0.001, (80, 100))).clip(0)
    bssmf(X, 2, random_state=0).save(tmp_path / "model")
    found = ambiguity(load(tmp_path / "model"))
    assert found.wide
    assert "need only be nonnegative" in str(found)
    claimed = ambiguity(bssmf(X, 2, X.min(axis=1), X.max(axis=1), random_state=0))
    assert (claimed.wide, claimed.rests_on) == (False, "")


@pytest.mark.parametrize("name", ["carbs", "grain_size", "uv_pah"])
@pytest.mark.parametrize("with_pure_samples", [True, False])
def test_the_ranges_hold_the_true_shares_of_laboratory_mixtures(
    data_folder, name, with_pure_samples
):
    with np.load(data_folder / "laboratory" / f"{name}.npz") as data:
        X, truth = data["X"], data["H"] / data["H"].sum(axis=0)
    kept = with_pure_samples | (truth.max(axis=0) < 0.99)
    model, truth = bssmf(X[:, kept], len(truth), random_state=0), truth[:, kept]
    found, order = ambiguity(model), metrics.match_columns(model.H.T, truth.T)
    assert (np.abs(truth - truth.clip(found.low[order], found.high[order])) < 0.01).mean() > 0.95
