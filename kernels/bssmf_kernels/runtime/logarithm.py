"""The logarithm of a vector, and the two parts of a float that it is made from."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bssmf_kernels.runtime.internals import signature
from bssmf_kernels.runtime.simd import INT32, Vector, fused, lanewise


def _on_bits(vector: Vector, operation: Callable[..., Any]) -> Any:
    """Generate `operation(builder, bits, constant, width of the fraction, exponent's bias)`."""
    integers = Vector(
        types.Integer.from_bitwidth(vector.dtype.bitwidth), 1, vector.lanes
    ).chunk_type
    layout = (23, 127) if vector.dtype.bitwidth == 32 else (52, 1023)

    def on_chunk(builder: Any, chunk: Any) -> Any:
        bits = builder.bitcast(chunk, integers)
        return operation(builder, bits, lambda value: integers([value] * vector.lanes), *layout)

    return signature(vector, vector), lanewise(on_chunk)


@intrinsic
def exponent(_: Any, vector: Any) -> Any:
    """floor(log2(vector)), for positive, normal numbers."""

    def operation(builder: Any, bits: Any, constant: Any, width: int, bias: int) -> Any:
        powers = builder.sub(builder.lshr(bits, constant(width)), constant(bias))
        if width > 32:  # Only AVX-512 converts 64-bit integers by the vector.
            powers = builder.trunc(powers, ir.VectorType(INT32, vector.lanes))
        return builder.sitofp(powers, vector.chunk_type)

    return _on_bits(vector, operation)


@intrinsic
def mantissa(_: Any, vector: Any) -> Any:
    """vector / 2 ** exponent(vector), which is in [1, 2)."""

    def operation(builder: Any, bits: Any, constant: Any, width: int, bias: int) -> Any:
        fraction = builder.and_(bits, constant((1 << width) - 1))
        return builder.bitcast(builder.or_(fraction, constant(bias << width)), vector.chunk_type)

    return _on_bits(vector, operation)


@intrinsic
def log(_: Any, vector: Any) -> Any:
    """The natural logarithm of positive, normal numbers, to a few roundings."""
    root_half = np.array(0.5**0.5, str(vector.dtype)).view(f"i{vector.dtype.bitwidth // 8}").item()
    terms = 5 if vector.dtype.bitwidth == 32 else 10

    def operation(builder: Any, bits: Any, constant: Any, width: int, _bias: int) -> Any:
        def number(value: float) -> Any:
            return vector.chunk_type([value] * vector.lanes)

        # With m in [√½, √2) and s = (m - 1) / (m + 1), log m = 2 (s + s³/3 + s⁵/5 + ...).
        power = builder.ashr(builder.sub(bits, constant(root_half)), constant(width))
        m = builder.bitcast(
            builder.sub(bits, builder.shl(power, constant(width))), vector.chunk_type
        )
        s = builder.fdiv(builder.fsub(m, number(1.0)), builder.fadd(m, number(1.0)))
        square, series = builder.fmul(s, s), number(2 / (2 * terms - 1))
        for term in reversed(range(terms - 1)):
            series = fused(builder, series, square, number(2 / (2 * term + 1)))
        if width > 32:
            power = builder.trunc(power, ir.VectorType(INT32, vector.lanes))
        power = builder.sitofp(power, vector.chunk_type)
        return fused(builder, power, number(math.log(2)), builder.fmul(s, series))

    return _on_bits(vector, operation)
