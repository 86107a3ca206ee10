"""No kernel touches memory beyond its arrays, and none needs them aligned.

Each argument of a kernel, its scratch space included, is moved up against a page that cannot be
touched. A stray access there ends the process, and pytest's fault handler names the test.
"""

import ctypes
import mmap
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from bssmf_kernels import dense, gradient, sparse, statistics
from bssmf_kernels.layout import pack, pad
from bssmf_kernels.moments import invert, second_moments
from bssmf_kernels.normal import normal_equations
from bssmf_kernels.projection import project
from bssmf_kernels.qp import Effort
from bssmf_kernels.ranking import best_rows
from bssmf_kernels.runtime import compiler
from bssmf_kernels.solve import solve
from tests.kernels import cases

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")

COUNTS = [0, 1, 7, 8, 9, 47, 48, 49]
SIZES = [(1, np.float64), (8, np.float64), (9, np.float32)]
TILE_EDGES = [(1, 1), (7, 9), (63, 255), (64, 256), (65, 257), (8, 1024), (9, 1025), (513, 7)]


def fenced(array, place):
    """Copy an array to the "start" or "end" of the pages between two fences, or "askew" in them."""
    page = mmap.PAGESIZE
    room = (array.nbytes // page + 2) * page
    memory = mmap.mmap(-1, room + 2 * page)
    whole = np.frombuffer(memory, np.uint8)
    whole[:] = 0xFF  # NaN as a float, and -1 as an index
    for fence in 0, page + room:
        address = ctypes.c_void_p(whole.ctypes.data + fence)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    offset = {"start": 0, "end": room - array.nbytes, "askew": array.itemsize}[place]
    copy = np.ndarray(array.shape, array.dtype, memory, page + offset)
    copy[...] = array
    return copy


@pytest.fixture
def check(monkeypatch):
    """Assert that `compute()` gives the same bits wherever the kernels' arrays lie."""
    call = compiler.kernel.__call__

    def moved(value, place, copies):
        if isinstance(value, np.ndarray):
            if id(value) not in copies:  # An array that is passed twice stays one array.
                copies[id(value)] = value, fenced(value, place)
            return copies[id(value)][1]
        if hasattr(value, "_fields"):
            return type(value)(*(moved(field, place, copies) for field in value))
        return value

    def run(compute):
        expected = compute()
        for place in "start", "end", "askew":
            calls = []

            def call_moved(kernel, *arguments, place=place, calls=calls):
                copies = {}
                calls.append(call(kernel, *(moved(value, place, copies) for value in arguments)))
                for original, copy in copies.values():
                    original[...] = copy

            with monkeypatch.context() as patch:
                patch.setattr(compiler.kernel, "__call__", call_moved)
                found = compute()
            assert calls
            for array, wanted in zip(found, expected, strict=True):
                assert not np.isnan(array).any()
                assert_array_equal(array, wanted)

    return run


def test_the_fence_stops_a_read_of_one_number_too_many():
    code = (
        "import numpy as np, resource; resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        "from tests.kernels.test_intrinsics import fenced\n"
        "print(np.lib.stride_tricks.as_strided(fenced(np.ones(8), 'end'), (9,))[8])"
    )
    tests = Path(__file__).parents[1]
    prefix = f"import sys; sys.path[:0] = {[str(tests.parent), str(tests)]}\n"
    ending = subprocess.run([sys.executable, "-c", prefix + code], capture_output=True)
    assert -ending.returncode in (signal.SIGSEGV, signal.SIGBUS), ending.stderr


def ending_in(count, columns=50):
    """The first and the last row have `count` entries, which reach the first and last column."""
    seen = np.arange(columns) < np.array([count, 3, count])[:, None]
    seen[-1] = seen[-1, ::-1]
    return seen


def quadratic(monkeypatch, form, count, rank, dtype):
    seen = ending_in(count)
    monkeypatch.setattr(cases, "pattern", lambda *_: ~seen if form == "holes" else seen)
    return cases.quadratic(form, rank, dtype, *seen.shape)[0]


def regions(dtype):
    return cases.simplex(dtype), cases.box([0, -1, 0], [1, 1, 2], dtype)


def centres(rank, dtype):
    return pad(np.full((3, rank), 1 / rank), dtype)


@pytest.mark.parametrize(("rank", "dtype"), SIZES)
@pytest.mark.parametrize("form", cases.FORMS)
def test_a_gradient_step_stays_inside(check, monkeypatch, form, rank, dtype):
    def compute():
        move = gradient.Move(
            centres(rank, dtype), centres(rank, dtype), np.array([0.5]), 0.01, np.empty(3)
        )
        gradient.step(problem, region, move)
        return move.previous, move.losses

    for count in COUNTS:
        problem = quadratic(monkeypatch, form, count, rank, dtype)
        for region in regions(dtype):  # noqa: B007
            check(compute)


@pytest.mark.parametrize(("rank", "dtype"), [*SIZES, (33, np.float64)])
@pytest.mark.parametrize("form", cases.FORMS)
def test_a_solve_stays_inside(check, monkeypatch, form, rank, dtype):
    def compute():
        x = centres(rank, dtype)
        return x, solve(problem, region, x, Effort(200, 2, 0.0))

    for count in COUNTS:
        problem = quadratic(monkeypatch, form, count, rank, dtype)
        for region in regions(dtype):  # noqa: B007
            check(compute)


@pytest.mark.parametrize(("rank", "dtype"), SIZES)
@pytest.mark.parametrize("form", ["weighted", "holes"])
@pytest.mark.parametrize("count", COUNTS)
def test_normal_equations_stay_inside(check, monkeypatch, count, form, rank, dtype):
    problem = quadratic(monkeypatch, form, count, rank, dtype)
    check(lambda: normal_equations(problem))


@pytest.mark.parametrize("rank", [1, 8, 9])
@pytest.mark.parametrize("region", regions(float), ids=["simplex", "box"])
def test_a_projection_stays_inside(check, rank, region):
    def compute():
        x = pad(np.random.default_rng(0).standard_normal((3, rank)))
        project(x, region, rank)
        return [x]

    check(compute)


@pytest.mark.parametrize("dtype", cases.DTYPES)
@pytest.mark.parametrize("width", [1, 9, 24, 32, 33])
@pytest.mark.parametrize("count", COUNTS)
def test_a_sparse_product_stays_inside(check, count, width, dtype):
    rng, seen = np.random.default_rng(0), ending_in(count)
    lines = cases.lines_of(seen, dtype, *rng.random((2, *seen.shape)))
    factor = pad(rng.random((seen.shape[1], width)), dtype)
    check(lambda: [sparse.product(lines, factor)])


def source(shape, per_row, dtype, blank):
    rng = np.random.default_rng(0)
    observed = (rng.random(shape) < 0.9).view(np.uint8)
    shift, scale = rng.uniform(0.5, 2, (2, shape[not per_row])).astype(dtype)
    values = rng.random(shape).astype(dtype)
    return dense.Source(values, observed, shift, scale, per_row, dtype(blank))


@pytest.mark.parametrize(("rank", "dtype"), SIZES)
@pytest.mark.parametrize("shape", TILE_EDGES)
@pytest.mark.parametrize("per_row", [False, True])
def test_a_dense_product_stays_inside(check, shape, per_row, rank, dtype):
    given, rng = source(shape, per_row, dtype, 0), np.random.default_rng(1)
    left, right = (pad(rng.random((size, rank)), dtype) for size in shape)
    check(lambda: [dense.product(given, right, rank, transpose=False)])
    check(lambda: [dense.product(given, left, rank, transpose=True)])


@pytest.mark.parametrize("shape", TILE_EDGES)
@pytest.mark.parametrize("per_row", [False, True])
def test_a_tally_stays_inside(check, shape, per_row):
    check(lambda: statistics.statistics(source(shape, per_row, np.float64, np.nan)))


@pytest.mark.parametrize("rank", [2, 8, 9])
@pytest.mark.parametrize("count", [1, 7, 8, 9])
def test_inverses_and_moments_stay_inside(check, count, rank):
    F = np.random.default_rng(0).standard_normal((count, rank, rank + 9))

    def compute():
        packed = pack(F @ F.transpose(0, 2, 1))
        determinant = invert(packed, rank, 3.0, in_plane=True)
        return determinant, second_moments(pad(F[:, :, 0]), packed, rank)

    check(compute)


@pytest.mark.parametrize(("rows", "columns"), [(1, 1), (31, 33), (32, 32), (512, 2), (513, 31)])
@pytest.mark.parametrize("only_listed", [False, True])
def test_a_ranking_stays_inside(check, rows, columns, only_listed):
    rng = np.random.default_rng(0)
    W, H = (rng.integers(-3, 4, (size, 3)).astype(float) for size in (rows, columns))
    listed = cases.lines_of(cases.pattern(columns, rows, rng), float)
    check(lambda: best_rows(W, H, listed, min(rows, 9), only_listed=only_listed))
