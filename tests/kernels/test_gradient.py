import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from bssmf_kernels import gradient
from bssmf_kernels.descent import losses_at
from bssmf_kernels.layout import pad
from bssmf_kernels.projection import project
from reference import onto_simplex
from tests.kernels import cases

SIZES = [(1, np.float64), (8, np.float64), (9, np.float32), (37, np.float64)]


@pytest.mark.parametrize(("rank", "dtype"), SIZES)
@pytest.mark.parametrize("form", cases.FORMS)
@pytest.mark.parametrize("on_simplex", [False, True])
def test_a_step_extrapolates_descends_and_projects(form, rank, dtype, on_simplex):
    problem, X, M, F = cases.quadratic(form, rank, dtype)
    rng = np.random.default_rng(1)
    current, previous = rng.random((2, len(X), rank))
    lower, upper = rng.choice([-np.inf, 0.25], len(X)), rng.choice([np.inf, 0.5], len(X))
    region = cases.simplex(dtype) if on_simplex else cases.box(lower, upper, dtype)
    move = gradient.Move(
        pad(current, dtype), pad(previous, dtype), np.array([0.5]), 0.01, np.empty(len(X))
    )
    gradient.step(problem, region, move)

    ahead = current + 0.5 * (current - previous)
    moved = (ahead + 0.01 * (M * (X - ahead @ F.T)) @ F).T
    expected = (onto_simplex(moved) if on_simplex else np.clip(moved, lower, upper)).T
    assert_allclose(move.previous, pad(expected), **cases.tolerance(dtype))
    losses = 0.5 * (M * (X - expected @ F.T) ** 2).sum(axis=1)
    assert_allclose(move.losses, losses, **cases.tolerance(dtype))
    assert_allclose(losses_at(problem, move.previous), losses, **cases.tolerance(dtype))


@pytest.mark.parametrize("form", ["entries", "shared"])
def test_several_steps_in_one_call_are_those_of_several_calls(form):
    problem, momenta = cases.quadratic(form, 9, float)[0], np.array([0.1, 0.5, 0.7])
    start = np.random.default_rng(1).random((2, 40, 9))
    together, apart = ([pad(x) for x in start] for _ in range(2))
    gradient.step(
        problem, cases.simplex(float), gradient.Move(*together, momenta, 0.01, np.empty(0))
    )
    for momentum in momenta[:, None]:
        gradient.step(
            problem, cases.simplex(float), gradient.Move(*apart, momentum, 0.01, np.empty(0))
        )
        apart.reverse()
    assert_array_equal(together[::-1], apart)


@given(arrays(float, st.tuples(st.just(3), st.integers(1, 16)), elements=st.floats(-50, 50)))
def test_simplex_projection_matches_the_sorting_formula(points):
    x = pad(points)
    project(x, cases.simplex(float), points.shape[1])
    assert_allclose(x, pad(onto_simplex(points.T).T), atol=1e-12)


def test_a_far_point_lands_on_the_simplex_in_float32():
    x = pad(np.array([[1e30, 1e30, -1e30], [3e7, 0, 0]], np.float32))
    project(x, cases.simplex(np.float32), 3)
    assert_array_equal(x[:, :3], [[0.5, 0.5, 0], [1, 0, 0]])


def test_box_projection_clips_each_row_and_keeps_the_padding_at_zero():
    x = pad(np.array([[-3.0, 0.5, 9], [-3, 0.5, 9]]))
    project(x, cases.box([1, -np.inf], [2, 0], float), 3)
    assert_array_equal(x, pad(np.array([[1.0, 1, 2], [-3, 0, 0]])))
