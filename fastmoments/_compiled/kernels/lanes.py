"""Four or eight float64 values as one Numba value, with the vector intrinsics that kernels share.

LLVM's loop vectoriser loses to scalar code on groups of a few rows, and would
need permission to reorder sums. These functions spell the vectors out instead.
They emit only target-neutral LLVM, which becomes AVX, SSE2 or NEON, and they fix
the order of every addition. Lanes support `+ - * /` with each other and with numbers.

There are `WIDTH` lanes on every CPU, and arrays are padded to that. The loops that run for every
row or cell take `WIDE` lanes instead: eight with AVX-512, whose registers hold them, and else four.
"""

import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

CPU_FEATURES: str = numba.config.CPU_FEATURES or ""  # Of the CPU that Numba compiles for.
if numba.config.CPU_FEATURES is None:
    with suppress(RuntimeError):  # LLVM cannot ask every kind of CPU.
        CPU_FEATURES = binding.get_host_cpu_features().flatten()
WIDTH = 4
WIDE = 8 if "+avx512f" in CPU_FEATURES else WIDTH
SPAN = 64  # Integers that are compared at once, one to a bit.
LINE = 8  # Words in a cache line.
_INT, _ZERO = ir.IntType(32), ir.IntType(64)(0)


def whole_lanes(count: int) -> int:
    """Round up to a multiple of `WIDTH`."""
    return count + -count % WIDTH


class _LanesType(types.Type):
    """The Numba type of some lanes."""

    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes{count}")
        self.count, self.vector = count, ir.VectorType(ir.DoubleType(), count)


_LANES, _WIDE_LANES = _LanesType(WIDTH), _LanesType(WIDE)
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, kind.vector))


def _widest(*kinds: Any) -> _LanesType:
    """The type of a result that has these operands."""
    return _WIDE_LANES if _WIDE_LANES in kinds else _LANES


def _pack(builder: Any, values: list[Any], count: int = WIDTH) -> Any:
    vector = ir.Constant(ir.VectorType(values[0].type, count), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT(lane))
    return vector


def _widen(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """Give each value as a vector, repeating a number in every lane."""
    vectors = []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, _LanesType):
            number = context.cast(builder, value, kind, types.float64)
            value = emit_repeat(builder, number, _widest(*kinds).count)
        vectors.append(value)
    return vectors


def _address(
    context: Any, builder: Any, kind: Any, array: Any, at: Any, across: int = 0, down: int = 0
) -> Any:
    """Point at `array[at]`, moved some columns across and rows down."""
    indices = [at] if kind.ndim == 1 else cgutils.unpack_tuple(builder, at)
    moves = (down, across)[-kind.ndim :]
    indices = [builder.add(i, i.type(move)) for i, move in zip(indices, moves, strict=True)]
    view, checked = context.make_array(kind)(context, builder, array), context.enable_boundscheck
    return cgutils.get_item_pointer(context, builder, kind, view, indices, boundscheck=checked)


def _read(
    context: Any, builder: Any, kind: Any, array: Any, at: Any, across: int, down: int, count: int
) -> Any:
    """Some consecutive elements, as a vector of their own type."""
    if context.enable_boundscheck or kind.layout != "C":
        moves = range(across, across + count)
        places = (_address(context, builder, kind, array, at, move, down) for move in moves)
        return _pack(builder, [builder.load(place, align=1) for place in places], count)
    place = _address(context, builder, kind, array, at, across, down)
    pointer = ir.VectorType(context.get_data_type(kind.dtype), count).as_pointer()
    return builder.load(builder.bitcast(place, pointer), align=1)


def _as_lanes(builder: Any, kind: Any, vector: Any) -> Any:
    lanes = ir.VectorType(ir.DoubleType(), vector.type.count)
    if isinstance(kind.dtype, types.Integer):
        return (builder.sitofp if kind.dtype.signed else builder.uitofp)(vector, lanes)
    return builder.fpext(vector, lanes) if kind.dtype == types.float32 else vector


def _write(
    context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: Any, down: int = 0
) -> None:
    if context.enable_boundscheck:
        _address(context, builder, kind, array, at, WIDTH - 1, down)
    place = _address(context, builder, kind, array, at, 0, down)
    builder.store(vector, builder.bitcast(place, _LANES.vector.as_pointer()), align=1)


# The functions named `emit_` write LLVM instructions. `compiler.machine_code` uses them too.


def emit_pick(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """Some lanes of `a` and `b`, whose numbers go on from those of `a`."""
    return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(lanes))(lanes))


def emit_repeat(builder: Any, number: Any, count: int) -> Any:
    """A number in every lane."""
    first = _pack(builder, [number])
    return emit_pick(builder, first, first, [0] * count)


def emit_joined(builder: Any, vectors: list[Any]) -> Any:
    """1, 2, 4 or 8 vectors, end to end."""
    if len(vectors) == 1:
        return vectors[0]
    half = len(vectors) // 2
    a, b = emit_joined(builder, vectors[:half]), emit_joined(builder, vectors[half:])
    return emit_pick(builder, a, b, list(range(2 * a.type.count)))


def emit_two_columns(builder: Any, pairs: list[Any]) -> list[Any]:
    """From a pair for each lane, the firsts and the seconds. Pairs spare the slowest shuffles."""
    return _weave(builder, emit_joined(builder, pairs[::2]), emit_joined(builder, pairs[1::2]))


def emit_first_lane(builder: Any, vector: Any) -> Any:
    """The value in the first lane."""
    return builder.extract_element(vector, _INT(0))


def emit_if_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then if a < b else otherwise`, lane by lane."""
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def emit_square_root(builder: Any, vector: Any) -> Any:
    """The square root of each lane."""
    shape, name = ir.FunctionType(vector.type, [vector.type]), f"llvm.sqrt.v{vector.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), [vector])


def emit_totals(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum of each argument's lanes, in four lanes."""
    u, v = builder.fadd(*_weave(builder, a, b)), builder.fadd(*_weave(builder, c, d))
    sums = builder.fadd(*(_by_fours(builder, u, v, half) for half in ([0, 1, 6, 7], [2, 3, 4, 5])))
    if sums.type.count == WIDTH:
        return sums
    return builder.fadd(
        *(emit_pick(builder, sums, sums, half) for half in ([0, 1, 2, 3], [4, 5, 6, 7]))
    )


def _by_fours(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """Pick alike in every four lanes of `a` (0 to 3) and `b` (4 to 7)."""
    count = a.type.count
    picks = [at + lane % 4 + lane // 4 * count for at in range(0, count, 4) for lane in lanes]
    return emit_pick(builder, a, b, picks)


def _weave(builder: Any, a: Any, b: Any) -> list[Any]:
    return [_by_fours(builder, a, b, lanes) for lanes in ([0, 4, 2, 6], [1, 5, 3, 7])]


def _define_operator(functions: tuple[Any, ...], instruction: str) -> None:
    def typer(a: Any, b: Any) -> Any:
        return _widest(a, b) if _widest(a, b) in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _widen(context, builder, signature.args, values)
        return getattr(builder, instruction)(a, b, flags=("contract",))

    for function in functions:
        type_callable(function)(lambda context: typer)
        for pair in (_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType):
            lower_builtin(function, *pair)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _on_vectors(result: Any = None) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *vectors)` into an intrinsic, which takes lanes or numbers.

    Unless its `result` has another type, that has as many lanes as the arguments.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *_widen(context, builder, signature.args, values))

        @wraps(emit)  # Numba reads the names of the arguments from what is wrapped.
        def typed(_: Any, *kinds: Any) -> Any:
            return (result or _widest(*kinds))(*kinds), generate

        return intrinsic(typed)

    return define


if_less = _on_vectors()(emit_if_less)
square_root = _on_vectors()(emit_square_root)
totals = _on_vectors(_LANES)(emit_totals)
first_lane = _on_vectors(types.float64)(emit_first_lane)


def _loader(lanes: _LanesType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array = signature.args[0]
        vector = _read(context, builder, array, values[0], values[1], 0, 0, lanes.count)
        return _as_lanes(builder, array, vector)

    return intrinsic(lambda _, array, at: (lanes(array, at), generate))


# Read `WIDTH` or `WIDE` numbers of any type along the last axis, from `array[at]` on.
load, load_wide = _loader(_LANES), _loader(_WIDE_LANES)


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write four values into a contiguous float64 array, from `array[at]` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _write(context, builder, array, *values)

    return types.none(array, at, lanes), generate


@intrinsic
def load_columns(_: Any, array: Any, at: Any) -> Any:
    """Read four columns: of a matrix's square block from `at` on, or of rows that lie in a vector.

    Those rows start at the four positions of a tuple, or at the first `WIDE` of an array.
    """
    lanes = _WIDE_LANES if isinstance(at, types.Array) else _LANES
    block = types.UniTuple(lanes, WIDTH)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.ndim > 1:
            rows = [(values[1], down) for down in range(WIDTH)]
        elif isinstance(at, types.Array):
            places = (_address(context, builder, at, values[1], _ZERO, i) for i in range(WIDE))
            rows = [(builder.load(place), 0) for place in places]
        else:
            rows = [(start, 0) for start in cgutils.unpack_tuple(builder, values[1])]
        columns: list[Any] = []
        for across in 0, 2:
            read = partial(_read, context, builder, array, values[0])
            pairs = [read(start, across, down, 2) for start, down in rows]
            columns += (_as_lanes(builder, array, v) for v in emit_two_columns(builder, pairs))
        return context.make_tuple(builder, block, columns)

    return block(array, at), generate


@intrinsic
def store_columns(_: Any, matrix: Any, at: Any, columns: Any) -> Any:
    """Write four columns as the block whose corner is `matrix[at]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, b, c, d = cgutils.unpack_tuple(builder, values[2])
        pairs = list(zip(_weave(builder, a, b), _weave(builder, c, d), strict=True))
        for down in range(count := a.type.count):
            lanes = [down // 2 * 2 + lane for lane in (0, 1, count, count + 1)]
            row = emit_pick(builder, *pairs[down % 2], lanes)
            _write(context, builder, matrix, values[0], values[1], row, down)

    return types.none(matrix, at, columns), generate


@intrinsic
def store_rows(_: Any, matrix: Any, at: Any, rows: Any) -> Any:
    """Write four rows as the square block whose corner is `matrix[at]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for down, row in enumerate(cgutils.unpack_tuple(builder, values[2])):
            _write(context, builder, matrix, values[0], values[1], row, down)

    return types.none(matrix, at, rows), generate


@intrinsic
def differences(_: Any, array: Any, at: Any, other: Any) -> Any:
    """Bit `i` says whether `array[at + i]` differs from `array[other + i]`, or for None from 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def span(start: Any) -> Any:
            return _read(context, builder, array, values[0], start, 0, 0, SPAN)

        a = span(values[1])
        b = a.type(None) if other == types.none else span(values[2])
        return builder.bitcast(builder.icmp_unsigned("!=", a, b), ir.IntType(SPAN))

    return types.uint64(array, at, other), generate


@intrinsic
def matches(_: Any, words: Any, at: Any, wanted: Any, mask: Any) -> Any:
    """Bit `i` says whether `words[at + i] & mask == wanted`, for a cache line of words or bytes."""
    count = 64 * LINE // words.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        line = _read(context, builder, words, values[0], values[1], 0, 0, count)
        goal, kept = (emit_repeat(builder, value, count) for value in values[2:])
        equal = builder.icmp_unsigned("==", builder.and_(line, kept), goal)
        return builder.zext(builder.bitcast(equal, ir.IntType(count)), ir.IntType(64))

    return types.uint64(words, types.intp, words.dtype, words.dtype), generate


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return word(word), generate


def _prefetcher(locality: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(locality), _INT(1)])

    return intrinsic(lambda _, array, position: (types.none(array, types.intp), generate))


# Start fetching a contiguous array's flat position. Out of bounds is harmless. The far
# one stops at the second cache, which spares the first and can await more lines at once.
prefetch, prefetch_far = _prefetcher(3), _prefetcher(2)


def _vector_at(context: Any, builder: Any, kind: Any, first: Any, length: Any) -> Any:
    view, size = context.make_array(kind)(context, builder), length.type(kind.dtype.bitwidth // 8)
    layout = {"shape": [length], "strides": [size], "itemsize": size}
    context.populate_array(view, data=first, meminfo=None, **layout)
    return view._getvalue()


@intrinsic
def floats_at(_: Any, address: Any, start: Any, length: Any) -> Any:
    """Elements `start` onward of the float64 vector at an address. The caller keeps it alive."""
    kind = types.Array(types.float64, 1, "C", readonly=True)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.inttoptr(values[0], ir.DoubleType().as_pointer())
        return _vector_at(context, builder, kind, builder.gep(first, [values[1]]), values[2])

    return kind(types.intp, types.intp, types.intp), generate


@intrinsic
def span_of_bytes(_: Any) -> Any:
    """`SPAN` zero bytes on the kernel's stack."""
    kind = types.Array(types.uint8, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = cgutils.alloca_once_value(builder, ir.VectorType(ir.IntType(8), SPAN)(None))
        first = builder.bitcast(zeros, cgutils.voidptr_t)
        return _vector_at(context, builder, kind, first, ir.IntType(64)(SPAN))

    return kind(), generate


@intrinsic
def assume(_: Any, fact: Any) -> Any:
    """Tell the compiler a fact. Knowing the length of a row spares it a product for each index."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.assume(values[0])

    return types.none(types.boolean), generate


@intrinsic
def opaque(_: Any, number: Any) -> Any:
    """The integer itself, hidden from the compiler, so that a short loop is not unrolled."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = ir.FunctionType(values[0].type, [values[0].type])
        return builder.asm(shape, "", "=r,0", values, side_effect=False)

    return types.int64(types.int64), generate


@intrinsic
def rarely(_: Any, condition: Any) -> Any:
    """The condition itself. The compiler moves the code that depends on it out of the way."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = ir.FunctionType(ir.IntType(1), [ir.IntType(1)] * 2)
        expect = cgutils.get_or_insert_function(builder.module, shape, "llvm.expect.i1")
        return builder.call(expect, [values[0], cgutils.false_bit])

    return types.boolean(types.boolean), generate


@_on_vectors()
def repeat(builder: Any, number: Any) -> Any:
    """Put a number in every lane."""
    return number


@intrinsic
def lengths_between(_: Any, offsets: Any) -> Any:
    """The first `WIDE` differences of some offsets, which must be small."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (_read(context, builder, offsets, values[0], _ZERO, i, 0, WIDE) for i in (0, 1))
        lengths = builder.trunc(builder.sub(b, a), ir.VectorType(_INT, WIDE))
        return builder.sitofp(lengths, _WIDE_LANES.vector)

    return _WIDE_LANES(offsets), generate


@_on_vectors()
def lane_numbers(builder: Any) -> Any:
    """0, 1, 2, 3."""
    return _LANES.vector([0.0, 1.0, 2.0, 3.0])


@_on_vectors(_WIDE_LANES)
def wide_lane_numbers(builder: Any) -> Any:
    """0, 1, ... in `WIDE` lanes."""
    return _WIDE_LANES.vector([float(i) for i in range(WIDE)])


@_on_vectors(types.boolean)
def all_less(builder: Any, a: Any, b: Any) -> Any:
    """Whether `a < b` in every lane. A NaN makes it false."""
    bits = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(a.type.count))
    return builder.icmp_signed("==", bits, bits.type(-1))


@_on_vectors()
def if_missing(builder: Any, lanes: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a lane is NaN, and `otherwise` elsewhere."""
    return builder.select(builder.fcmp_unordered("uno", lanes, lanes), then, otherwise)


def _missing_bits(builder: Any, vector: Any) -> Any:
    bits = builder.bitcast(
        builder.fcmp_unordered("uno", vector, vector), ir.IntType(vector.type.count)
    )
    return builder.zext(bits, ir.IntType(64))


@_on_vectors(types.int64)
def count_missing(builder: Any, lanes: Any) -> Any:
    """How many lanes are NaN."""
    return builder.ctpop(_missing_bits(builder, lanes))


@_on_vectors(types.int64)
def first_present(builder: Any, lanes: Any) -> Any:
    """The first lane that is not NaN, or else the number of lanes."""
    return builder.cttz(builder.not_(_missing_bits(builder, lanes)), cgutils.false_bit)
