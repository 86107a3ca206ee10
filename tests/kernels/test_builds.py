"""Every kernel is an `@njit(parallel=True)` function, and Numba does run its loop in parallel."""

import pkgutil
from importlib import import_module

import numpy as np
from numpy.testing import assert_array_equal

import bssmf_kernels
from bssmf_kernels import layout, moments
from bssmf_kernels.runtime import compiler, threads

MODULES = [
    import_module(f"bssmf_kernels.{module.name}")
    for module in pkgutil.iter_modules(bssmf_kernels.__path__)
]


def test_every_kernel_is_a_prange_loop_that_numba_is_to_run_in_parallel():
    found = [one for module in MODULES for one in vars(module).values()]
    kernels = [one for one in found if isinstance(one, compiler.kernel)]
    assert {"_step", "_project", "_solve"} <= {one.parallel.__name__ for one in kernels}
    for kernel in kernels:
        assert kernel.parallel.targetoptions["parallel"] is True
        assert "prange" in kernel.parallel.py_func.__code__.co_names


def test_the_serial_and_the_parallel_build_give_the_same_bits():
    x = layout.pad(np.random.default_rng(0).random((500, 5)))
    with threads.allow(1):
        alone = moments.second_moments(x, x[:0], 5)
    with threads.allow(2):
        assert_array_equal(moments.second_moments(x, x[:0], 5), alone)
    assert moments._moments.serial.signatures
    assert moments._moments.parallel.signatures
