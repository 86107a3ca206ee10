"""SciPy's BLAS, called from inside kernels, one tile and one thread at a time."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic
from threadpoolctl import ThreadpoolController

from bssmf_kernels.runtime.internals import cgutils, set_blas_threads, signature


@cache
def gemm_address(dtype: np.dtype[Any]) -> int:
    """Return where `gemm` is in this process. Kernels take it as an argument, to stay cacheable."""
    name = "dgemm" if dtype == np.float64 else "sgemm"
    return int(get_cython_function_address("scipy.linalg.cython_blas", name))


@intrinsic
def add_product(_: Any, gemm: Any, out: Any, left: Any, transpose: Any, right: Any) -> Any:
    """out += (left.T if transpose else left) @ right, for matrices with contiguous rows."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        int32, byte = ir.IntType(32), ir.IntType(8)

        def cell(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def describe(position: int) -> list[Any]:
            array = context.make_array(call.args[position])(context, builder, values[position])
            stride = builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize)
            sizes = [*cgutils.unpack_tuple(builder, array.shape), stride]
            return [array.data, *(cell(builder.trunc(size, int32)) for size in sizes)]

        # Fortran sees every matrix transposed, so it computes outᵀ += rightᵀ leftᵀ.
        c, n, m, ldc = describe(1)
        b, _, _, ldb = describe(2)
        a, k, _, lda = describe(4)
        plain = byte(ord("N"))
        flag = cell(builder.select(values[3], byte(ord("T")), plain))
        one = cell(context.get_constant(out.dtype, 1.0))
        arguments = [cell(plain), flag, m, n, k, one, a, lda, b, ldb, one, c, ldc]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)
        return context.get_dummy_value()

    return signature(types.none, gemm, out, left, transpose, right), generate


@cache
def _libraries() -> list[Any]:
    gemm_address(np.dtype(np.float64))  # Loads SciPy's copy, so that it is found too.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _ThreadLimit:
    """BLAS has one thread count per process: the first user lowers it, the last restores it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users: dict[object, int] = {}  # and the thread of each
        self.original: list[tuple[Any, int]] = []

    def join(self, user: object) -> None:
        with self.lock:
            self.users[user] = threading.get_ident()
            if not self.original:
                # Noted before any is changed, since Ctrl-C or a fork may come in between.
                self.original = [(library, library.num_threads) for library in _libraries()]
            if len(self.users) == 1:
                for library in _libraries():
                    set_blas_threads(library, 1)

    def leave(self, *users: object) -> None:
        with self.lock:
            for user in users:
                self.users.pop(user, None)
            if not self.users:
                for library, count in self.original:
                    set_blas_threads(library, count)
                self.original = []

    def after_fork(self) -> None:
        """Leave on behalf of the threads that the child does not have."""
        self.lock = threading.Lock()
        self.leave(*(user for user, owner in self.users.items() if owner != threading.get_ident()))


_limit = _ThreadLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS from starting threads of its own inside ours."""
    user = object()
    try:
        _limit.join(user)
        yield
    finally:
        _limit.leave(user)
