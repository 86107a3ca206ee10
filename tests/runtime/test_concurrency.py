"""Threads, processes and the state of the process."""

import sys

import pytest

from tests.processes import LAYERS, SCENES, output, python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="states how Linux forks"),
]


@pytest.fixture(scope="module", params=LAYERS)
def layer(request):
    return {"NUMBA_THREADING_LAYER": request.param}


@pytest.fixture(scope="module")
def played(layer):
    found = output(SCENES, "all_scenes", NUMBA_NUM_THREADS=3, **layer)
    assert found["layer"] == layer["NUMBA_THREADING_LAYER"]
    return found


def test_n_threads_and_both_of_numbas_settings_govern_a_fit_and_not_its_result(played):
    fits, left = played["counts"]
    assert {name: fit["threads"] for name, fit in fits.items()} == {
        "default": 3,
        "beyond the limit": 3,
        "set to 2": 2,
        "set to 1": 1,
        "given": 2,
        "on another thread": 3,
    }
    assert {fit["bits"] for fit in fits.values()} == {played["plain"]["bits"]}
    assert left == 1


@pytest.mark.parametrize("scene", ["threads", "joblib threading", "joblib loky", "spawn"])
def test_parallel_fits_side_by_side_equal_a_serial_one(played, scene):
    assert played["plain"]["threads"] == 1
    assert played[scene] == [played["plain"] | {"threads": 2}] * len(played[scene])


@pytest.mark.parametrize(
    "scene",
    [
        "fork",
        "grandchild",
        "fork from a callback",
        "fork while another thread fits",
        "fork while another thread compiles",
        "fork while another thread fills a property",
    ],
)
def test_a_child_forked_after_a_parallel_fit_gets_the_same_result(played, scene):
    assert {result["bits"] for result in played[scene]} == {played["plain"]["bits"]}


def test_a_child_forked_during_a_fit_gets_blas_back(played):
    outside, in_child = played["pools of a child"]
    assert in_child == outside


@pytest.mark.parametrize("scene", ["after_openmp", "started_elsewhere"])
def test_a_child_can_fit_whoever_started_numbas_threads_in_its_parent(layer, scene):
    if scene == "after_openmp":  # Numba alone may not find TBB.
        layer = {name: value.replace("tbb", "default") for name, value in layer.items()}
    found = output(SCENES, scene, **layer)
    assert found["parent"]["threads"] == 2
    assert found["child"]["bits"] == found["parent"]["bits"]


def test_a_child_keeps_its_threads_where_the_layer_survives_a_fork(played):
    assert played["fork"][0]["threads"] == (1 if played["layer"] == "omp" else 2)


def test_a_small_fit_does_not_start_numbas_threads():
    code = "import bssmf, numba; bssmf.bssmf([[1, 2], [2, 1]], 2); numba.threading_layer()"
    with python("-c", code) as child:
        assert "not initialized" in child.communicate()[1]


def test_a_fit_works_while_python_shuts_down(layer):
    assert output(SCENES, "at_exit", **layer)


@pytest.mark.parametrize(
    "scene", ["first", "fit", "raises", "interrupted", "overlapping", "with_a_bar"]
)
def test_a_fit_leaves_no_trace(played, scene):
    before, after = played["traces"][scene]
    assert before["start method"] is None
    assert after == before


def test_blas_is_held_until_the_last_fit_ends(played):
    assert set(played["traces"]["blas while one fit is left"]) <= {1}


LATE_INTERRUPT = """
import contextlib, numba
from bssmf_kernels.runtime import internals, threads
def interrupt(count, real=internals.set_num_threads):
    internals.set_num_threads = real
    raise KeyboardInterrupt
def build(work):
    internals.set_num_threads = interrupt
with contextlib.suppress(KeyboardInterrupt), threads.allow(2):
    threads.launch(build, threads.split(100, 10**9))
print(numba.get_num_threads())
"""


def test_ctrl_c_at_the_very_end_of_a_launch_leaves_numbas_count_as_it_was():
    assert output("-c", LATE_INTERRUPT, NUMBA_NUM_THREADS=3) == 3
