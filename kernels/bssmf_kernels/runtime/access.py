"""Reading and writing arrays, by the vector or by the number.

Nothing here wraps negative indices. With NUMBA_BOUNDSCHECK=1 both ends of every access are checked.
"""

import sys
from collections.abc import Iterator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bssmf_kernels.layout import LANES
from bssmf_kernels.runtime.internals import cgutils, signature, value_of
from bssmf_kernels.runtime.simd import (
    INT32,
    MANY_REGISTERS,
    Vector,
    broadcast,
    chunks_of,
    plus_product,
    shuffle,
)

# Eight chunks become their eight totals in three rounds. Each merges two chunks, by adding to
# these lanes the ones at this distance.
_FOLDS = [([0, 8, 2, 10, 4, 12, 6, 14], 1), *[([0, 1, 4, 5, 8, 9, 12, 13], 2)] * 2]
_HALF_FOLDS = [([0, 4, 2, 6], 1), ([0, 1, 4, 5], 2)]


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
    start = _address(context, builder, kinds, values, like.chunks * like.lanes)
    start = builder.bitcast(start, like.chunk_type.as_pointer())
    return [builder.gep(start, [INT32(chunk)]) for chunk in range(like.chunks)]


def _read(context: Any, builder: Any, kinds: Any, values: Any, like: Vector) -> list[Any]:
    addresses = _chunk_addresses(context, builder, kinds, values, like)
    return [builder.load(address, align=4) for address in addresses]


@intrinsic
def load(_: Any, array: Any, row: Any, column: Any, span: Any) -> Any:
    """The vector that starts at array[row, column]. `span` is a token from `layout.span`."""
    vector = Vector.spanning(array.dtype, span)

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        return cgutils.pack_array(
            builder, _read(context, builder, call.args[:3], values[:3], vector)
        )

    return signature(vector, array, row, column, span), generate


@intrinsic
def spread(_: Any, array: Any, row: Any, column: Any, span: Any) -> Any:
    """The vector whose chunk number c has array[row, column + c] in every lane."""
    vector = Vector.spanning(array.dtype, span)

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        start = _address(context, builder, call.args[:3], values[:3], vector.chunks)
        numbers = (builder.load(builder.gep(start, [INT32(c)])) for c in range(vector.chunks))
        return cgutils.pack_array(
            builder, [broadcast(builder, one, vector.lanes) for one in numbers]
        )

    return signature(vector, array, row, column, span), generate


@intrinsic
def word_at(_: Any, array: Any, row: Any, column: Any) -> Any:
    """The four bytes from array[row, column] on, as a little-endian number."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = _address(context, builder, call.args, values, 4)
        word = builder.load(builder.bitcast(address, INT32.as_pointer()), align=1)
        return word if sys.byteorder == "little" else builder.bswap(word)

    return signature(types.uint32, array, row, column), generate


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return signature(word, word), lambda _, builder, call, values: builder.ctpop(values[0])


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
    """Yield where the chunks of array[indices[first : first + LANES], left:] are, from a call.

    With a `left` of None the rows are exactly as wide as `like`, which saves a multiplication.
    """
    kind, indices = call.args[:2]
    array, left = context.make_array(kind)(context, builder, values[0]), cgutils.intp_t(0)
    if call.args[3] is types.none:
        array.shape = builder.insert_value(array.shape, cgutils.intp_t(like.chunks * LANES), 1)
    else:
        left = context.cast(builder, values[3], call.args[3], types.intp)
    first = context.cast(builder, values[2], call.args[2], types.intp)
    for lane in range(LANES):
        place = values[1], builder.add(first, first.type(lane))
        row = builder.load(_address(context, builder, (indices, types.intp), place, 1))
        corner = value_of(array), row, left
        yield _chunk_addresses(context, builder, (kind, indices.dtype, types.intp), corner, like)


def _halves(builder: Any, chunks: Any) -> list[Any]:
    halves = [0, 1, 2, 3], [4, 5, 6, 7]
    return [[shuffle(builder, one, one, half) for one in chunks] for half in halves]


@intrinsic
def gathered_dots(_: Any, array: Any, indices: Any, first: Any, left: Any, vector: Any) -> Any:
    """array[indices[first : first + LANES], left:] @ vector. The rows share sums across lanes."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        chunks = chunks_of(context, builder, values[4], vector, vector)
        rows, sums = list(_gather(context, builder, call, values, vector)), [None] * LANES
        # Where a chunk is two registers, the halves are summed first, which costs no shuffle.
        halved = vector.dtype.bitwidth == 64 and not MANY_REGISTERS
        # Chunk by chunk, so that a long vector need not stay in the registers.
        for number, chunk in enumerate(chunks):
            for lane, row in enumerate(rows):
                pair = chunk, builder.load(row[number], align=4)
                for factors in _halves(builder, pair) if halved else [pair]:
                    sums[lane] = plus_product(builder, factors[0], factors[1], sums[lane])
        for lanes, distance in _HALF_FOLDS if halved else _FOLDS:
            partners = [lane + distance for lane in lanes]
            sums = [
                builder.fadd(shuffle(builder, *pair, lanes), shuffle(builder, *pair, partners))
                for pair in zip(sums[::2], sums[1::2], strict=True)
            ]
        if halved:
            sums = [shuffle(builder, sums[0], sums[1], list(range(LANES)))]
        return cgutils.pack_array(builder, sums)

    return signature(Vector(array.dtype, 1), array, indices, first, left, vector), generate


@intrinsic
def add_gathered(
    _: Any, array: Any, indices: Any, first: Any, left: Any, factors: Any, row: Any, vector: Any
) -> Any:
    """vector + factors[row, :LANES] @ array[indices[first : first + LANES], left:]."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        places = [(*values[4:6], cgutils.intp_t(lane)) for lane in range(LANES)]
        kinds = *call.args[4:6], types.intp
        chains = 2 if vector.chunks < 4 else 1
        sums = [
            [chunk] + [None] * (chains - 1)
            for chunk in chunks_of(context, builder, values[6], vector, vector)
        ]
        for lane, row in enumerate(_gather(context, builder, call, values, vector)):
            factor = broadcast(
                builder, builder.load(_address(context, builder, kinds, places[lane], 1))
            )
            for chain, chunk in zip(sums, row, strict=True):
                chain[lane % chains] = plus_product(
                    builder, factor, builder.load(chunk, align=4), chain[lane % chains]
                )
        return cgutils.pack_array(builder, [reduce(builder.fadd, chain) for chain in sums])

    return signature(vector, array, indices, first, left, factors, row, vector), generate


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
        return value_of(view)

    return signature(kind, array, row), generate


@intrinsic
def corner(_: Any, array: Any, height: Any, width: Any) -> Any:
    """The first numbers of a contiguous matrix, as a contiguous matrix of another shape."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[0])
        shape = [context.cast(builder, values[k], call.args[k], types.intp) for k in (1, 2)]
        if context.enable_boundscheck:
            too_large = builder.icmp_unsigned(">", builder.mul(*shape), whole.nitems)
            with cgutils.if_unlikely(builder, too_large):
                context.call_conv.return_user_exc(builder, IndexError, ("out of bounds",))
        view, size = context.make_array(array)(context, builder), whole.itemsize
        strides = [builder.mul(shape[1], size), size]
        context.populate_array(
            view, data=whole.data, shape=shape, strides=strides, itemsize=size, meminfo=None
        )
        return value_of(view)

    return signature(array, array, height, width), generate


@intrinsic
def count_up(_: Any, counter: Any) -> Any:
    """Add 1 to counter[0], atomically, and return what it held."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, cgutils.intp_t(1), "monotonic")

    return signature(counter.dtype, counter), generate


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for the cache line of array[row, column]."""

    def generate(context: Any, builder: Any, call: Any, values: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, call.args, values, 1), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, INT32, INT32, INT32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, INT32(0), INT32(3), INT32(1)])
        return context.get_dummy_value()

    return signature(types.none, array, row, column), generate
