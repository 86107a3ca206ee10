import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.special import ndtr

from bssmf_kernels.catalogue import Catalogue, Query, best_for_one
from bssmf_kernels.layout import no_lines, pack, pad, unpack
from bssmf_kernels.moments import invert, second_moments
from bssmf_kernels.ranking import ProbitScores, best_rows
from tests.kernels import cases


@pytest.mark.parametrize("dtype", cases.DTYPES)
@pytest.mark.parametrize(("count", "rank"), [(1, 1), (8, 2), (19, 13)])
@pytest.mark.parametrize("in_plane", [False, True])
def test_inverses_and_their_determinants_match_numpy(count, rank, in_plane, dtype):
    F = np.random.default_rng(0).standard_normal((count, rank, rank + 9))
    P, B = F @ F.transpose(0, 2, 1), null_space(np.ones((1, rank))) if in_plane else np.eye(rank)
    inner, packed = 3 * np.linalg.inv(B.T @ P @ B), pack(P, dtype)
    found = invert(packed, rank, 3.0, in_plane=in_plane)
    assert_allclose(unpack(packed, rank), B @ inner @ B.T, **cases.tolerance(dtype))
    assert_allclose(found, np.linalg.slogdet(inner)[1].mean(), **cases.tolerance(dtype))


@pytest.mark.parametrize("covariances", [0, 1, 9])
def test_second_moments_add_the_outer_product(covariances):
    rng = np.random.default_rng(0)
    x, C = rng.random((9, 5)), pack(rng.random((covariances, 5, 5)))
    expected = pack(x[:, :, None] * x[:, None]) + (C if covariances else 0)
    assert_allclose(second_moments(pad(x), C, 5), expected)


@pytest.mark.parametrize("dtype", cases.DTYPES)
@pytest.mark.parametrize(("rows", "count"), [(1, 1), (33, 33), (1100, 7)])
@pytest.mark.parametrize("only_listed", [False, True])
def test_top_n_matches_a_stable_sort(rows, count, only_listed, dtype):
    rng = np.random.default_rng(0)
    W, H = (rng.integers(-3, 4, (size, 3)).astype(dtype) for size in (rows, 70))  # many ties
    listed = cases.pattern(70, rows, rng)
    scores = np.where(listed == only_listed, H @ W.T, -np.inf)
    order = np.argsort(-scores, axis=1, kind="stable")[:, :count]
    best = best_rows(W, H, cases.lines_of(listed, dtype), count, only_listed=only_listed)
    assert_array_equal(best.scores, np.take_along_axis(scores, order, axis=1))
    assert_array_equal(best.rows, np.where(best.scores > -np.inf, order, -1))


def test_probits_scale_the_positive_scores_before_they_are_ranked():
    rng = np.random.default_rng(0)
    W, H, U, V = (rng.standard_normal(shape) for shape in ((700, 5), (40, 5), (700, 11), (40, 11)))
    scores = np.where(H @ W.T > 0, H @ W.T * ndtr(V @ U.T) ** 0.5, H @ W.T)
    probits = ProbitScores(pad(U), pad(V), 0.5)
    best = best_rows(W, H, no_lines(W.dtype), 9, only_listed=False, probits=probits)
    np.testing.assert_array_equal(best.rows, np.argsort(-scores)[:, :9])
    np.testing.assert_allclose(best.scores, -np.sort(-scores)[:, :9])


@pytest.mark.parametrize(("kind", "scaled"), [("f4", False), ("f4", True), ("i1", True)])
@pytest.mark.parametrize("width", [3, 43])
@pytest.mark.parametrize("among", [None, np.arange(0, 300, 7)])
def test_one_list_matches_a_stable_sort(kind, scaled, width, among):
    rng = np.random.default_rng(0)
    W, scales = rng.integers(-3, 4, (300, width)), 2 ** rng.integers(6, size=300).astype("f4")
    catalogue = Catalogue.of(pad(W, kind), scales if scaled else None)
    catalogue = catalogue if among is None else catalogue.among(among)
    skipped, added = np.arange(0, 300, 5, dtype="i4"), np.array([299, 4], "i4")
    allowed = np.setdiff1d(np.arange(300) if among is None else among, skipped)
    for h, count in zip(rng.integers(-3, 4, (30, width)), [1, 10, 500] * 10, strict=True):
        scores = (W @ (h + 2 * W[299] - W[4]) * (scales if scaled else 1))[allowed]
        order = np.argsort(-scores, kind="stable")[:count]
        query = Query(pad(h[None], "f4"), skipped, added, np.array([2, -1], "f4"))
        assert_array_equal(best_for_one(catalogue, query, count), (allowed[order], scores[order]))
