"""Threads, processes and the state of the process."""

import sys

import pytest

from tests.processes import SCENES, output

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="states how Linux forks")


@pytest.fixture(scope="module")
def played():
    return output(SCENES, "all_scenes", NUMBA_NUM_THREADS=3)


@pytest.mark.parametrize("scene", ["threads", "joblib threading", "joblib loky", "spawn"])
def test_parallel_fits_side_by_side_equal_a_serial_one(played, scene):
    assert not played["plain"]["threads"]
    assert played[scene] == [played["plain"] | {"threads": True}] * len(played[scene])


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


def test_a_child_keeps_its_threads_after_its_parent_used_openmp():
    found = output(SCENES, "after_openmp")
    assert found["parent"]["threads"]
    assert found["child"] == found["parent"]


def test_a_fit_works_while_python_shuts_down():
    assert output(SCENES, "at_exit")


@pytest.mark.parametrize("scene", ["fit", "raises", "interrupted", "overlapping", "with_a_bar"])
def test_a_fit_leaves_no_trace(played, scene):
    before, after = played["traces"][scene]
    assert before["start method"] is None
    assert after == before


def test_blas_is_held_until_the_last_fit_ends(played):
    assert set(played["traces"]["blas while one fit is left"]) <= {1}
