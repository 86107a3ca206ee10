"""SciPy's BLAS, called from inside kernels, one tile and one thread at a time."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic
from scipy import LowLevelCallable

from bssmf_kernels.layout import Array
from bssmf_kernels.runtime.blas import per_thread
from bssmf_kernels.runtime.internals import cgutils, signature

_MODULE = "scipy.linalg.cython_blas"
_MOST_COUNTS = 4  # libraries in one process that keep a thread count for each thread
_C_INT = ir.IntType(32)

# BLAS may have integers of 32 or 64 bits. It takes them by address and only reads them, so where
# the low bytes come first, 64 bits serve both.
if sys.byteorder == "little":
    _SIZE, _INTEGERS = (
        ir.IntType(64),
        r"int|long|long long|PY_LONG_LONG|\w*(int32|int64|blas_int)\w*",
    )
else:
    _SIZE, _INTEGERS = _C_INT, "int"


def _check_signature(name: str) -> None:
    found = LowLevelCallable.from_cython(import_module(_MODULE), name).signature
    kinds = {"c": "char", "i": _INTEGERS, "x": r"\w+"}
    arguments = ", ".join(rf"(const )?({kinds[kind]})( const)? *\*" for kind in "cciiixxixixxi")
    if not re.fullmatch(rf"void \({arguments}\)", found):
        raise ImportError(
            f"bssmf cannot call this SciPy's {name}, whose signature is {found}. Upgrade bssmf, or "
            "install a SciPy whose BLAS has 32-bit integers, such as the one on PyPI."
        )


@cache
def gemm_addresses(dtype: np.dtype[Any]) -> Array:
    """Return where `gemm` is in this process, and then each `ThreadCount`, with 0 for none.

    Kernels take these as an argument, to stay cacheable.
    """
    name = "dgemm" if dtype == np.float64 else "sgemm"
    _check_signature(name)
    found = [get_cython_function_address(_MODULE, name)]
    for count in per_thread()[:_MOST_COUNTS]:
        found += count.addresses()
    return np.array(found + [0] * (1 + 2 * _MOST_COUNTS - len(found)), np.int64)


def _call(builder: Any, address: Any, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)


@contextmanager
def _on_one_thread(builder: Any, addresses: list[Any]) -> Iterator[None]:
    """Generate `ThreadCount.swap` around a call, since only a thread can set its own count."""

    def swap(getter: Any, setter: Any, cell: Any) -> None:
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, setter)):
            count = builder.load(cell)
            with builder.if_else(cgutils.is_null(builder, getter)) as (returns_it, must_be_asked):
                with returns_it:
                    builder.store(_call(builder, setter, _C_INT, count), cell)
                with must_be_asked:
                    builder.store(_call(builder, getter, _C_INT), cell)
                    _call(builder, setter, ir.VoidType(), count)

    counts = [
        (getter, setter, cgutils.alloca_once_value(builder, _C_INT(1)))
        for getter, setter in zip(addresses[::2], addresses[1::2], strict=True)
    ]
    for count in counts:
        swap(*count)
    yield
    for count in reversed(counts):
        swap(*count)


@intrinsic
def add_product(_: Any, gemm: Any, out: Any, left: Any, transpose: Any, right: Any) -> Any:
    """out += (left.T if transpose else left) @ right, for matrices with contiguous rows."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        byte = ir.IntType(8)

        def cell(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def describe(position: int) -> list[Any]:
            array = context.make_array(call.args[position])(context, builder, values[position])
            stride = builder.sdiv(builder.extract_value(array.strides, 0), array.itemsize)
            sizes = [*cgutils.unpack_tuple(builder, array.shape), stride]
            return [array.data, *(cell(builder.trunc(size, _SIZE)) for size in sizes)]

        # Fortran sees every matrix transposed, so it computes outᵀ += rightᵀ leftᵀ.
        c, n, m, ldc = describe(1)
        b, _, _, ldb = describe(2)
        a, k, _, lda = describe(4)
        plain = byte(ord("N"))
        flag = cell(builder.select(values[3], byte(ord("T")), plain))
        one = cell(context.get_constant(out.dtype, 1.0))
        arguments = [cell(plain), flag, m, n, k, one, a, lda, b, ldb, one, c, ldc]
        table = context.make_array(gemm)(context, builder, values[0]).data
        function, *counts = (
            builder.load(builder.gep(table, [_C_INT(place)]))
            for place in range(1 + 2 * _MOST_COUNTS)
        )
        with _on_one_thread(builder, counts):
            _call(builder, function, ir.VoidType(), *arguments)
        return context.get_dummy_value()

    return signature(types.none, gemm, out, left, transpose, right), generate
