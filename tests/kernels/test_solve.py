import numpy as np
import pytest
from numpy.testing import assert_allclose

from bssmf_kernels.descent import losses_and_descents
from bssmf_kernels.layout import pad, unpack
from bssmf_kernels.normal import normal_equations
from bssmf_kernels.qp import Effort
from bssmf_kernels.solve import solve
from reference import onto_simplex
from tests.kernels import cases
from tests.kernels.test_intrinsics import check  # noqa: F401

EXACT = Effort(200, 2, 0.0)
REGIONS = {
    "simplex": (cases.simplex, lambda x: onto_simplex(x.T).T),
    "box": (lambda dtype: cases.box(-0.25, 0.5, dtype), lambda x: x.clip(-0.25, 0.5)),
    "orthant": (lambda dtype: cases.box(0, np.inf, dtype), lambda x: x.clip(0)),
    "free": (lambda dtype: cases.box(-np.inf, np.inf, dtype), lambda x: x),
}


@pytest.mark.parametrize(
    ("rank", "dtype"), [(1, "f8"), (8, "f8"), (13, "f4"), (20, "f8"), (45, "f8")]
)
@pytest.mark.parametrize("form", cases.FORMS)
@pytest.mark.parametrize("name", REGIONS)
def test_each_row_ends_where_a_projected_gradient_step_would_not_move_it(name, form, rank, dtype):
    problem, X, M, F = cases.quadratic(form, rank, dtype)
    region, project = REGIONS[name]
    x = pad(project(np.random.default_rng(1).random((len(X), rank))), dtype)
    losses = solve(problem, region(dtype), x, EXACT)

    assert not x[:, rank:].any()
    x = x[:, :rank].astype(float)
    residual, close = X - x @ F.T, 100 * np.sqrt(np.finfo(dtype).eps)
    assert_allclose(project(x + (M * residual) @ F), x, atol=close)
    assert_allclose(losses, 0.5 * (M * residual**2).sum(axis=1), atol=close)


@pytest.mark.parametrize("name", REGIONS)
def test_nearly_parallel_components_are_still_told_apart(name):
    problem, _, M, F = cases.quadratic("entries", 6, float)
    region, project = REGIONS[name]
    F = 1 + 1e-3 * F
    truth = project(np.random.default_rng(1).normal(0.1, 0.3, (len(M), 6)))
    problem = problem._replace(fixed=pad(F), values=(truth @ F.T)[M > 0])
    x = pad(project(np.zeros_like(truth)))
    solve(problem, region(float), x, EXACT)
    assert_allclose(x[10:, :6], truth[10:], atol=1e-4)


@pytest.mark.parametrize("name", REGIONS)
def test_one_sweep_is_feasible_and_no_worse_than_its_start(name):
    problem, X, M, F = cases.quadratic("weighted", 10, float)
    region, project = REGIONS[name]
    start = project(np.random.default_rng(1).random((len(X), 10)))
    x = pad(start)
    losses = solve(problem, region(float), x, Effort(1, 9, 0.0))
    assert_allclose(project(x[:, :10]), x[:, :10], atol=1e-14)
    assert (losses[1:] < 0.5 * (M * (X - start @ F.T) ** 2).sum(axis=1)[1:]).all()


@pytest.mark.parametrize(("rank", "dtype"), [(1, "f8"), (8, "f8"), (13, "f4"), (45, "f8")])
@pytest.mark.parametrize("form", ["entries", "weighted", "holes"])
def test_the_normal_equations_are_those_of_each_row(form, rank, dtype):
    problem, X, M, F = cases.quadratic(form, rank, dtype)
    matrix, linear = normal_equations(problem)
    close = cases.tolerance(dtype)
    size = (F**2).sum(axis=0).max()  # Holes are taken out of sums this large.
    assert_allclose(
        unpack(matrix, rank) / size, np.einsum("ij,jk,jl->ikl", M, F, F) / size, **close
    )
    assert_allclose(linear, pad((M * X) @ F), **close)
    assert not matrix[:, rank * (rank + 1) // 2 :].any()


@pytest.mark.parametrize("name", ["free", "simplex"])
def test_held_coordinates_stay_and_the_others_reach_their_optimum(name):
    problem, X, M, F = cases.quadratic("entries", 6, float)
    (region, project), rng = REGIONS[name], np.random.default_rng(1)
    start = project(rng.random((len(X), 6)))
    held = rng.random((len(X), 6 if name == "free" else 1)) < np.full(6, 0.4)
    x = pad(start)
    solve(problem, region(float)._replace(held=held.view(np.uint8)), x, EXACT)
    x = x[:, :6]
    assert_allclose(x[held], start[held], rtol=1e-15)
    assert_allclose(project(x + (M * (X - x @ F.T)) @ F)[~held], x[~held], atol=1e-6)


@pytest.mark.parametrize(("rank", "dtype"), [(1, "f8"), (13, "f4"), (45, "f8")])
@pytest.mark.parametrize("rows", [1, 64, 131])
def test_sweeps_side_by_side_are_coordinate_descent(check, rank, dtype, rows):  # noqa: F811
    problem, X, _, F = cases.quadratic("shared", rank, dtype, rows)
    rng = np.random.default_rng(1)
    lower, upper = rng.choice([-np.inf, 0], rows), rng.choice([np.inf, 0.25], rows)
    expected = rng.uniform(0, 0.25, (rows, rank))
    start = pad(expected, dtype)

    def compute():
        x = pad(start)
        return x, solve(problem, cases.box(lower, upper, dtype), x, Effort.just(3))

    for k in [*range(rank)] * 3:
        step = (X - expected @ F.T) @ F[:, k] / (F[:, k] @ F[:, k])
        expected[:, k] = (expected[:, k] + step).clip(lower, upper)
    x, losses = compute()
    assert_allclose(x, pad(expected), **cases.tolerance(dtype))
    assert_allclose(
        losses, 0.5 * np.square(X - expected @ F.T).sum(axis=1), **cases.tolerance(dtype)
    )
    check(compute)


@pytest.mark.parametrize(("rank", "dtype"), [(1, "f8"), (13, "f4"), (45, "f8")])
@pytest.mark.parametrize("form", cases.FORMS)
def test_losses_and_descents(check, form, rank, dtype):  # noqa: F811
    problem, X, M, F = cases.quadratic(form, rank, dtype)
    x = np.random.default_rng(1).random((len(X), rank))
    losses, descents = losses_and_descents(problem, pad(x, dtype))
    assert_allclose(losses, 0.5 * (M * (X - x @ F.T) ** 2).sum(axis=1), **cases.tolerance(dtype))
    assert_allclose(descents, pad((M * (X - x @ F.T)) @ F), **cases.tolerance(dtype))
    check(lambda: losses_and_descents(problem, pad(x, dtype)))
