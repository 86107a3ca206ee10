"""A second process compiles what a first fit will need last."""

import pytest

from tests.processes import output

SAME_BUILDS = """
import json, sys, numpy, bssmf
from bssmf_kernels import descent, moments
def builds():
    kernels = descent._descend, moments._invert, moments._moments
    return [len(one.serial.overloads) for one in kernels]
moments.rehearse(sys.argv[1])
before, X = builds(), numpy.random.default_rng(0).random((30, 40)).astype(sys.argv[1])
bssmf.bssmf(X, 3, mask=X > 0.7, prior="learned", n_threads=1)
print(json.dumps([before, builds()]))
"""
HELPERS = """
import json, sys, numba, psutil
from bssmf_kernels import moments
from bssmf_kernels.runtime import ahead, threads
with threads.allow(int(sys.argv[1])), ahead.compiling_ahead(moments.rehearse, "float64"):
    before = psutil.Process().children()
    numba.njit(lambda: 0)()
    during = psutil.Process().children()
    if sys.argv[2] == "waits":
        during[0].wait()
print(json.dumps([len(before), len(during), len(psutil.Process().children())]))
"""


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_rehearsal_calls_the_builds_that_a_fit_does(dtype):
    assert output("-c", SAME_BUILDS, dtype) == [[1, 1, 1]] * 2


@pytest.mark.parametrize(("count", "helpers"), [(1, 0), (2, 1)])
def test_a_helper_needs_a_compilation_and_a_second_thread_and_ends_with_the_block(count, helpers):
    assert output("-c", HELPERS, count, "leaves", NUMBA_NUM_THREADS=2) == [0, helpers, 0]


def test_the_helper_fills_the_cache(tmp_path):
    output("-c", HELPERS, 2, "waits", NUMBA_NUM_THREADS=2, NUMBA_CACHE_DIR=tmp_path)
    kernels = {file.name.split("_serial")[0] for file in tmp_path.rglob("*.nbc")}
    assert kernels == {"descent._descend", "moments._invert", "moments._moments"}
