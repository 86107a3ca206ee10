"""Explicit vectors for Numba: every piece of LLVM in the package is here.

A `Vector` is a run of chunks of `LANES` numbers. The chunks are generic LLVM vectors, which each
CPU splits into its own registers, so the same code serves AVX-512, AVX2, SSE and ARM. Vectors
take `+ - * /`, with each other and with scalars. Nothing here wraps negative indices. With
NUMBA_BOUNDSCHECK=1 both ends of every access are checked.
"""

import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from bssmf_kernels.layout import LANES

_INT32 = ir.IntType(32)
# Eight chunks become their eight totals in three rounds. Each merges two chunks, by adding to
# these lanes the ones at this distance.
_FOLDS = [([0, 8, 2, 10, 4, 12, 6, 14], 1), *[([0, 1, 4, 5, 8, 9, 12, 13], 2)] * 2]


def _has_avx512() -> bool:
    if config.CPU_FEATURES is not None:
        return "+avx512f" in config.CPU_FEATURES
    return bool(binding.get_host_cpu_features().get("avx512f"))


# AVX-512 has room for 32 chunks of float64 in its registers; other CPUs for 8 or fewer.
MANY_REGISTERS = _has_avx512()


class Vector(types.Type):
    def __init__(self, dtype: Any, chunks: int) -> None:
        self.dtype, self.chunks = dtype, chunks
        super().__init__(f"Vector({dtype}, {chunks})")


def _chunk_type(dtype: Any) -> Any:
    return ir.VectorType(ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.ArrayType(_chunk_type(vector.dtype), vector.chunks))


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(lanes))


def _broadcast(builder: Any, scalar: Any) -> Any:
    chunk = builder.insert_element(ir.VectorType(scalar.type, LANES)(None), scalar, _INT32(0))
    return _shuffle(builder, chunk, chunk, [0] * LANES)


def _split(context: Any, builder: Any, value: Any, kind: Any, like: Vector) -> list[Any]:
    """Return the chunks of a vector, or those of a scalar repeated to the size of `like`."""
    if isinstance(kind, Vector):
        return [builder.extract_value(value, chunk) for chunk in range(like.chunks)]
    return [_broadcast(builder, context.cast(builder, value, kind, like.dtype))] * like.chunks


def _operands(context: Any, builder: Any, call: Any, values: Any, like: Vector) -> list[Any]:
    """Return, chunk by chunk, the arguments of a call."""
    pairs = zip(values, call.args, strict=True)
    return list(zip(*(_split(context, builder, *pair, like) for pair in pairs), strict=True))


def _vector_among(*kinds: Any) -> Vector | None:
    vectors = {kind for kind in kinds if isinstance(kind, Vector)}
    return vectors.pop() if len(vectors) == 1 else None


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        operands = _operands(context, builder, call, values, call.return_type)
        return cgutils.pack_array(builder, [operation(builder, *chunks) for chunks in operands])

    return generate


def _define_operator(symbol: Callable[..., Any], operation: Callable[..., Any]) -> None:
    @infer_global(symbol)
    class Template(AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            vector = _vector_among(*kinds)
            return None if vector is None else signature(vector, *kinds)

    for kinds in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(symbol, *kinds)(_lanewise(operation))


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.sub, ir.IRBuilder.fsub)
_define_operator(operator.mul, ir.IRBuilder.fmul)
_define_operator(operator.truediv, ir.IRBuilder.fdiv)


def _fma(builder: Any, *chunks: Any) -> Any:
    kind = chunks[0].type
    name = f"llvm.fmuladd.v{LANES}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), name
    )
    return builder.call(function, chunks)


def _larger(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _smaller(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _above(builder: Any, chunk: Any, threshold: Any, value: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", chunk, threshold), value, chunk.type(None))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c."""
    return signature(_vector_among(a, b, c), a, b, c), _lanewise(_fma)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger in each lane; `b` where `a` is NaN."""
    return signature(_vector_among(a, b), a, b), _lanewise(_larger)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane; `b` where `a` is NaN."""
    return signature(_vector_among(a, b), a, b), _lanewise(_smaller)


@intrinsic
def where_above(_: Any, vector: Any, threshold: Any, value: Any) -> Any:
    """`value` in the lanes where `vector` exceeds `threshold`, and 0 in the others."""
    return signature(vector, vector, threshold, value), _lanewise(_above)


@intrinsic
def where_number(_: Any, vector: Any, value: Any) -> Any:
    """`value` in the lanes where `vector` is not NaN, and 0 in the others."""

    def choose(builder: Any, chunk: Any, chosen: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", chunk, chunk), chosen, chunk.type(None))

    return signature(vector, vector, value), _lanewise(choose)


@intrinsic
def head(_: Any, vector: Any, count: Any, fill: Any) -> Any:
    """The first `count` lanes of `vector`, and `fill` in the others."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        limit = _broadcast(builder, context.cast(builder, values[1], count, types.int32))
        filler = _split(context, builder, values[2], fill, vector)[0]
        kept = []
        for number, chunk in enumerate(_split(context, builder, values[0], vector, vector)):
            lanes = limit.type([number * LANES + lane for lane in range(LANES)])
            kept.append(builder.select(builder.icmp_signed("<", lanes, limit), chunk, filler))
        return cgutils.pack_array(builder, kept)

    return signature(vector, vector, count, fill), generate


def _reduce(builder: Any, operation: Callable[..., Any], chunks: list[Any]) -> Any:
    while len(chunks) > 1:
        chunks = [*chunks[2:], operation(builder, chunks[0], chunks[1])]
    chunk = chunks[0]
    while (half := chunk.type.count // 2) > 0:
        low = _shuffle(builder, chunk, chunk, list(range(half)))
        chunk = operation(
            builder, low, _shuffle(builder, chunk, chunk, list(range(half, 2 * half)))
        )
    return builder.extract_element(chunk, _INT32(0))


def _across_lanes(operation: Callable[..., Any], vector: Vector) -> Any:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return _reduce(builder, operation, _split(context, builder, values[0], vector, vector))

    return signature(vector.dtype, vector), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return _across_lanes(ir.IRBuilder.fadd, vector)


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    return _across_lanes(_larger, vector)


def _add_product(builder: Any, first: Any, second: Any, partial: Any) -> Any:
    return builder.fmul(first, second) if partial is None else _fma(builder, first, second, partial)


def _sum_of_products(builder: Any, pairs: list[Any], chains: int) -> list[Any]:
    """Return `chains` partial sums. Several keep each multiply-add from waiting on the last."""
    sums = [None] * chains
    for number, (first, second) in enumerate(pairs):
        sums[number % chains] = _add_product(builder, first, second, sums[number % chains])
    return sums


@intrinsic
def dot(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        pairs = _operands(context, builder, call, values, a)
        sums = _sum_of_products(builder, pairs, 1 if len(pairs) < 4 else 2)
        return _reduce(builder, ir.IRBuilder.fadd, sums)

    return signature(a.dtype, a, b), generate


def _address(context: Any, builder: Any, kinds: Any, values: Any, length: int) -> Any:
    """Point to array[indices], where `length` numbers will be touched along the last axis."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    pairs = zip(values[1:], kinds[1:], strict=True)
    indices = [context.cast(builder, *pair, types.intp) for pair in pairs]
    if context.enable_boundscheck:
        shape = cgutils.unpack_tuple(builder, array.shape)
        ends = [*indices[:-1], builder.add(indices[-1], indices[-1].type(length - 1))]
        for index, size in zip(indices + ends, shape + shape, strict=True):
            with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", index, size)):
                context.call_conv.return_user_exc(builder, IndexError, ("out of bounds",))
    return cgutils.get_item_pointer(context, builder, kinds[0], array, indices)


def _chunk_addresses(
    context: Any, builder: Any, kinds: Any, values: Any, like: Vector
) -> list[Any]:
    # Code that is vectorised by hand gains nothing from unrolling, or from being copied into its
    # callers, and both are slow to compile.
    attributes = builder.function.attributes
    attributes.add("optsize")
    if "alwaysinline" not in attributes:
        attributes.add("noinline")
    start = _address(context, builder, kinds, values, like.chunks * LANES)
    start = builder.bitcast(start, _chunk_type(like.dtype).as_pointer())
    return [builder.gep(start, [_INT32(chunk)]) for chunk in range(like.chunks)]


def _read(context: Any, builder: Any, kinds: Any, values: Any, like: Vector) -> list[Any]:
    addresses = _chunk_addresses(context, builder, kinds, values, like)
    return [builder.load(address, align=4) for address in addresses]


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any, span: Any) -> Any:
    """The vector that starts at array[row, column]. `span` is a token from `layout.span`."""
    vector = Vector(array.dtype, span.dtype.count)

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return cgutils.pack_array(
            builder, _read(context, builder, call.args[:3], values[:3], vector)
        )

    return signature(vector, array, row, column, span), generate


@intrinsic
def chunk_at(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + LANES]."""
    vector = Vector(array.dtype, 1)

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return cgutils.pack_array(builder, _read(context, builder, call.args, values, vector))

    return signature(vector, array, index), generate


@intrinsic
def store(_: Any, array: Any, row: Any, column: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        addresses = _chunk_addresses(context, builder, call.args[:3], values[:3], vector)
        for number, address in enumerate(addresses):
            builder.store(builder.extract_value(values[3], number), address, align=4)
        return context.get_dummy_value()

    return signature(types.none, array, row, column, vector), generate


def _gather(
    context: Any, builder: Any, call: Any, values: Any, like: Vector
) -> Iterator[list[Any]]:
    """Yield the rows array[indices[first : first + LANES]], from a call's first three arguments.

    The rows must be exactly as wide as `like`: a constant stride saves a multiplication on each.
    """
    kind, indices = call.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    array.shape = builder.insert_value(array.shape, cgutils.intp_t(like.chunks * LANES), 1)
    first = context.cast(builder, values[2], call.args[2], types.intp)
    for lane in range(LANES):
        place = values[1], builder.add(first, first.type(lane))
        row = builder.load(_address(context, builder, (indices, types.intp), place, 1))
        corner = array._getvalue(), row, cgutils.intp_t(0)
        yield _read(context, builder, (kind, indices.dtype, types.intp), corner, like)


@intrinsic
def gathered_dots(_: Any, array: Any, indices: Any, first: Any, vector: Any) -> Any:
    """array[indices[first : first + LANES]] @ vector. The rows share their sums across lanes."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        chunks = _split(context, builder, values[3], vector, vector)
        sums = [
            _sum_of_products(builder, list(zip(row, chunks, strict=True)), 1)[0]
            for row in _gather(context, builder, call, values, vector)
        ]
        for lanes, distance in _FOLDS:
            partners = [lane + distance for lane in lanes]
            sums = [
                builder.fadd(_shuffle(builder, *pair, lanes), _shuffle(builder, *pair, partners))
                for pair in zip(sums[::2], sums[1::2], strict=True)
            ]
        return cgutils.pack_array(builder, sums)

    return signature(Vector(array.dtype, 1), array, indices, first, vector), generate


@intrinsic
def add_gathered(
    _: Any, array: Any, indices: Any, first: Any, factors: Any, row: Any, vector: Any
) -> Any:
    """vector + factors[row, :LANES] @ array[indices[first : first + LANES]]."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        places = [(*values[3:5], cgutils.intp_t(lane)) for lane in range(LANES)]
        kinds = *call.args[3:5], types.intp
        chains = 2 if vector.chunks < 4 else 1
        sums = [
            [chunk] + [None] * (chains - 1)
            for chunk in _split(context, builder, values[5], vector, vector)
        ]
        for lane, row in enumerate(_gather(context, builder, call, values, vector)):
            factor = _broadcast(
                builder, builder.load(_address(context, builder, kinds, places[lane], 1))
            )
            for chain, chunk in zip(sums, row, strict=True):
                chain[lane % chains] = _add_product(builder, factor, chunk, chain[lane % chains])
        return cgutils.pack_array(builder, [reduce(builder.fadd, chain) for chain in sums])

    return signature(vector, array, indices, first, factors, row, vector), generate


@intrinsic
def zero(_: Any, array: Any, span: Any) -> Any:
    """A vector of zeros, with the precision of `array`."""
    vector = Vector(array.dtype, span.dtype.count)
    return signature(vector, array, span), lambda context, *_: context.get_constant_null(vector)


def _generate_item(context: Any, builder: Any, call: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, call.args, values, 1))


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """array[index], without the test for a negative index."""
    return signature(array.dtype, array, index), _generate_item


@intrinsic
def item(_: Any, array: Any, row: Any, column: Any) -> Any:
    """array[row, column], without the tests for negative indices."""
    return signature(array.dtype, array, row, column), _generate_item


@intrinsic
def put(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """array[row, column] = value, without the tests for negative indices."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args[:3], values[:3], 1)
        builder.store(context.cast(builder, values[3], value, array.dtype), address)
        return context.get_dummy_value()

    return signature(types.none, array, row, column, value), generate


@intrinsic
def contiguous_row(_: Any, array: Any, row: Any) -> Any:
    """array[row], with the promise that it is contiguous, so that loops over it are vectorised."""
    kind = array.copy(ndim=1, layout="C")

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        first = context.get_constant(types.intp, 0)
        data = _address(context, builder, (*call.args, types.intp), (*values, first), 1)
        view = context.make_array(kind)(context, builder)
        length = builder.extract_value(whole.shape, 1)
        size = whole.itemsize
        context.populate_array(
            view, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
        )
        return view._getvalue()

    return signature(kind, array, row), generate


@intrinsic
def count_up(_: Any, counter: Any) -> Any:
    """Add 1 to counter[0], atomically, and return what it held."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, cgutils.intp_t(1), "monotonic")

    return signature(counter.dtype, counter), generate


@intrinsic
def in_precision(_: Any, array: Any, value: Any) -> Any:
    """`value` in the precision of `array`. Numba would widen float32 at the first literal."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return context.cast(builder, values[1], value, array.dtype)

    return signature(array.dtype, array, value), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for the cache line of array[row, column]."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, call.args, values, 1), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])
        return context.get_dummy_value()

    return signature(types.none, array, row, column), generate
