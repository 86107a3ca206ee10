from itertools import combinations

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

from bssmf import bssmf, metrics, nmf
from bssmf.identifiability import (
    _scattered,
    certify,
    check_ssc,
    passes_necessary_condition,
    stability,
)


def A(omega):
    return np.array(
        [[omega, 1, 1, omega, 0, 0], [1, omega, 0, 0, omega, 1], [0, 0, omega, 1, 1, omega]]
    )


def with_zeros(r, n, share, seed):
    rng = np.random.default_rng(seed)
    return rng.random((r, n)) * (rng.random((r, n)) > share)


def largest_norm(H):
    """Try every choice of r - 1 active constraints, inside a box that keeps it bounded."""
    r = len(H)
    planes = np.vstack([H.T, np.eye(r) + 3])
    systems = np.array(
        [[*planes[list(c)], np.ones(r)] for c in combinations(range(len(planes)), r - 1)]
    )
    points = np.linalg.inv(systems[np.abs(np.linalg.det(systems)) > 1e-9])[:, :, -1]
    return np.linalg.norm(points[(points @ planes.T).min(axis=1) > -1e-10], axis=1).max()


def assert_is_witness(x, H):
    assert x.sum() == pytest.approx(1)
    assert (H.T @ x).min() > -1e-12
    assert x @ x > 1


@pytest.mark.parametrize(
    ("omega", "verdict"),
    [
        (0, "yes"),
        (0.3, "yes"),
        (0.4999, "yes"),
        (0.5, "no"),
        (0.5001, "no"),
        (0.9, "no"),
        (0.5 - 1e-10, "unknown"),
    ],
)
def test_the_example_is_scattered_below_one_half_in_any_order_and_scale(omega, verdict):
    rng = np.random.default_rng(0)
    shuffled = np.c_[A(omega), A(omega)[:, :2], np.zeros(3)][:, rng.permutation(9)]
    assert passes_necessary_condition(A(omega))
    assert check_ssc(A(omega)).verdict == verdict
    assert check_ssc(shuffled * 10 ** rng.uniform(-9, 9, 9)).verdict == verdict


def test_a_no_comes_with_its_witness():
    assert_is_witness(check_ssc(A(0.6)).witness, A(0.6))
    Q = check_ssc(A(0.5)).witness
    assert_allclose(Q.T @ Q, np.eye(3), atol=1e-9)
    assert (Q.T @ A(0.5)).min() > -1e-9
    assert Q.min() < 0


@pytest.mark.parametrize(("r", "n"), [(2, 4), (3, 12), (4, 18), (5, 22)])
def test_the_exact_test_agrees_with_brute_force(r, n):
    verdicts = set()
    for seed in range(40):
        H = with_zeros(r, n, 0.35, seed)
        found = check_ssc(H)
        verdicts.add(found.verdict)
        assert found.verdict == ("yes" if largest_norm(H) < 1 + 1e-9 else "no")
        assert passes_necessary_condition(H) or found.verdict == "no"
        if found.witness is not None:
            assert_is_witness(found.witness, H)
    assert verdicts == {"yes", "no"}


def test_rank_10_with_100_columns_is_decided():
    assert check_ssc(with_zeros(10, 100, 0.3, 0)).verdict in ("yes", "no")
    assert check_ssc(with_zeros(10, 100, 0.5, 1)).verdict == "yes"


@pytest.mark.parametrize("limit", ["time", "memory"])
def test_a_search_that_takes_too_much_is_ended(limit, monkeypatch):
    if limit == "memory":
        monkeypatch.setattr(_scattered, "_MOST_MEMORY", 1000)
    before = psutil.Process().children()
    found = check_ssc(with_zeros(25, 900, 0.5, 0), time_limit=1 if limit == "time" else 600)
    assert found.verdict == "unknown"
    assert limit in found.reason
    assert psutil.Process().children() == before


def test_the_necessary_condition_names_the_component():
    H = A(0.3)
    H[1] += 0.1
    assert not passes_necessary_condition(H)
    assert check_ssc(H).component == 1
    assert "rank 1" in check_ssc(np.ones((2, 3))).reason
    with pytest.raises(ValueError, match="negative"):
        check_ssc(-H)
    with pytest.raises(TypeError, match="unknown"):
        bool(check_ssc(H))


W, H = 3 * A(2 / 3).T, 0.75 * A(1 / 3)


def test_the_worked_example_is_unique_as_a_bssmf_only():
    assert certify(W, H, 0, 3).verdict == certify(W, H, theorem="min_volume").verdict == "yes"
    for failed in (
        certify(W, H, theorem="nmf"),
        certify(W, H, 0, np.inf),
        certify(W, H, -np.inf, np.inf),
    ):
        assert (failed.verdict, failed.conditions["H"].verdict) == ("no", "yes")
        assert "does not prove" in str(failed)
    assert "Component 0 does not touch its bounds" in str(certify(W, H, -1, 4))
    with pytest.raises(ValueError, match="outside its bounds"):
        certify(W, H, 0, 2)


def test_the_worked_example_is_recovered_from_many_starts_by_bssmf_and_not_by_nmf():
    starts = [{"init": "random", "random_state": seed} for seed in range(20)]
    assert max(metrics.mrsa(bssmf(W @ H, 3, 0, 3, **start).W, W) for start in starts) < 1e-3
    others = [nmf(W @ H, 3, **start) for start in starts]
    assert any(model.loss < 1e-10 and metrics.mrsa(model.W, W) > 1 for model in others)


def test_a_fitted_model_is_told_where_the_theorem_is_silent():
    exact = certify(bssmf(W @ H, 3, 0, 3, random_state=0))
    assert (exact.verdict, exact.caveats) == ("yes", ())
    rough = str(certify(bssmf(W @ H, 2, 0, 3, np.eye(6) == 0, random_state=0)))
    assert "inexact" in rough
    assert "6 entries were missing" in rough


def test_restarts_agree_where_the_answer_is_unique():
    unique = stability(W @ H, 3, 0, 3, n_runs=5, random_state=0)
    assert unique.by_run.shape == (4, 3)
    assert unique.agreement.min() > 1 - 1e-9
    noise = np.random.default_rng(0).random((60, 60))
    assert stability(noise, 8, -9, 9, n_runs=5, random_state=0).agreement.mean() < 0.9
