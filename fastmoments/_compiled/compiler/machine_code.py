"""Generate the loops that take cells or groups a vector at a time: to sum a row, or to map them.

They run once for every cell, where the interpreter would cost ten times as much. They are
short, so LLVM (which comes with Numba) compiles them in tens of milliseconds. Kernels call
them by their addresses, as

    loop(rows, count, weights, settings, origin, out)

If a loop cannot be made, its caller uses the interpreter.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial, wraps
from math import nan
from typing import Any, NamedTuple, ParamSpec

import numba
from llvmlite import binding, ir

from ..kernels import caching, lanes
from ..kernels.cell_sums import COUNT
from ..kernels.lanes import WIDE, WIDTH
from ..kernels.parents import LOOP_TYPE
from .members import SumColumn
from .tracing import ONE, Instruction, Number, Trace

# Settings that the loop supplies itself. A lane holds a cell if `CELLS_LEFT` is positive.
ROW_ORIGIN, CELLS_LEFT, SAMPLING_WEIGHT = "row origin", "cells left", "sampling weight"

_Arguments = ParamSpec("_Arguments")
_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, WIDE)
_failures: list[str] = []  # Only the first gets a warning.
_FUSABLE = ("contract",)  # A product and a sum may round once. Nothing is reordered.


class Loop(NamedTuple):
    """A compiled loop. Its address holds for as long as its engine lives."""

    engine: Any
    address: int
    settings: tuple[Hashable, ...]  # The names of those that it takes.


class _Writer:
    """Writes a loop over rows of some `width`, of which each lane takes one."""

    def __init__(self, width: int) -> None:
        self.function, self.width = ir.Function(ir.Module(), LOOP_TYPE, "loop"), width
        self.rows, self.count, self.weights, self.settings, self.origin, self.out = (
            self.function.args
        )
        self.entry, self.body, self.end = map(
            self.function.append_basic_block, ("entry", "body", "end")
        )
        self.builder = builder = ir.IRBuilder(self.body)
        self.pick = partial(lanes.emit_pick, builder)
        self.repeated = partial(lanes.emit_repeat, builder, count=WIDE)
        self.if_less = partial(lanes.emit_if_less, builder)
        self.names: list[Hashable] = []  # Of the settings that are read.

        self.at = self.carried(_INDEX(0))
        self.next_at = builder.add(self.at, _INDEX(WIDE))
        self.at.add_incoming(self.next_at, self.body)
        self.more = builder.icmp_signed("<", self.next_at, self.count)

    def carried(self, first: Any) -> Any:
        """A value that passes from one round to the next. The caller adds its later values."""
        self.builder.position_at_start(self.body)
        phi = self.builder.phi(first.type)
        phi.add_incoming(first, self.entry)
        self.builder.position_at_end(self.body)
        return phi

    def constant(self, number: float) -> Any:
        return _VECTOR([float(number)] * WIDE)

    def place(self, start: Any, offset: int, count: int) -> Any:
        address = self.builder.gep(start, [_INDEX(offset)])
        return self.builder.bitcast(address, ir.VectorType(_DOUBLE, count).as_pointer())

    def load(self, start: Any, offset: int, count: int) -> Any:
        return self.builder.load(self.place(start, offset, count), align=8)

    def fours(self, at: Any) -> list[Any]:
        """Where each four lanes start. Arrays are padded to fours, so unused ones repeat `at`."""
        starts = [self.builder.add(at, _INDEX(lane)) for lane in range(WIDTH, WIDE, WIDTH)]
        is_used = partial(self.builder.icmp_signed, ">", self.count)
        return [at, *(self.builder.select(is_used(start), start, at) for start in starts)]

    def field(self, at: Any, field: int) -> Any:
        """One field of the rows from `at` on."""
        pairs = []
        for start in self.fours(at):
            rows = self.builder.gep(self.rows, [self.builder.mul(start, _INDEX(self.width))])
            pairs += [self.load(rows, i * self.width + field // 2 * 2, 2) for i in range(WIDTH)]
        return lanes.emit_two_columns(self.builder, pairs)[field % 2]

    def setting(self, name: Hashable) -> Any:
        builder = self.builder
        if name == SAMPLING_WEIGHT:
            starts = (builder.gep(self.weights, [at]) for at in self.fours(self.at))
            return lanes.emit_joined(builder, [self.load(start, 0, WIDTH) for start in starts])
        if name == CELLS_LEFT:
            left = self.repeated(builder.sitofp(builder.sub(self.count, self.at), _DOUBLE))
            return builder.fsub(left, _VECTOR([float(lane) for lane in range(WIDE)]))
        if name == ROW_ORIGIN:
            return self.repeated(self.origin)
        self.names.append(name)
        return self.repeated(
            builder.load(builder.gep(self.settings, [_INDEX(len(self.names) - 1)]))
        )

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FUSABLE)

    def scaled(self, a: Any, factor: float) -> Any:
        return a if factor == 1 else self.builder.fmul(a, self.constant(factor), flags=_FUSABLE)

    def larger(self, a: Any, b: Any) -> Any:
        return self.if_less(a, b, b, a)

    def operation(self, step: Instruction, values: dict[int, Any]) -> Any:
        a, b = (self.scaled(values[i], f) for i, f in zip(step.operands, step.factors, strict=True))
        zero, one = self.constant(0), self.constant(1)
        write: dict[str, Callable[[], Any]] = {
            "add": lambda: self.add(a, b),
            "multiply": lambda: self.builder.fmul(a, b, flags=_FUSABLE),
            "divide": lambda: self.builder.fdiv(a, b),
            "root": lambda: lanes.emit_square_root(self.builder, a),
            "maximum": lambda: self.larger(a, b),
            "exceeds": lambda: self.if_less(b, a, one, zero),
            "if_positive": lambda: self.if_less(zero, b, a, self.constant(nan)),
            "only_if": lambda: self.if_less(zero, b, a, zero),
        }
        return write[step.operation]()

    def largest(self, a: Any) -> Any:
        for bit in range(WIDE.bit_length() - 1):
            a = self.larger(a, self.pick(a, a, [lane ^ 1 << bit for lane in range(WIDE)]))
        return lanes.emit_first_lane(self.builder, a)

    def values(self, trace: Trace, outputs: Sequence[Number], known: dict[int, Any]) -> list[Any]:
        """Write the steps that lead to some outputs, but for those that are `known`."""
        values = {ONE: self.constant(1), **known}
        for position, step in trace.steps_for(outputs).items():
            if position in values:
                continue
            if step.operation == "read":
                assert isinstance(step.name, int)
                values[position] = self.field(self.at, step.name)
            elif step.operation == "setting":
                values[position] = self.setting(step.name)
            else:
                values[position] = self.operation(step, values)
        return [self.scaled(values[v.position], v.factor) for v in map(trace.value, outputs)]

    def compiled(self) -> Loop:
        self.builder.position_at_end(self.entry)
        self.builder.branch(self.body)
        self.builder.position_at_end(self.body)
        self.builder.cbranch(self.more, self.body, self.end)
        self.builder.position_at_end(self.end)
        self.builder.ret_void()
        engine = _compiled(str(self.function.module))
        return Loop(engine, engine.get_function_address("loop"), tuple(self.names))


def _compiled(code: str) -> Any:
    """An LLVM engine that holds the machine code, which is kept in the kernels' cache."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple = binding.get_process_triple()
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name(), lanes.CPU_FEATURES
    machine = binding.Target.from_triple(triple).create_target_machine(*cpu, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(code), machine)

    def save(_: Any, content: bytes) -> None:
        with suppress(Exception):
            caching.save(name, content)

    with suppress(Exception):  # Whatever fails here costs only the time to compile.
        name = caching.file_name("loop", (code, triple, cpu, binding.llvm_version_info))
        saved = caching.load(name)
        engine.set_object_cache(save, lambda _: saved)
    engine.finalize_object()
    return engine


def _or_none(write: Callable[_Arguments, Loop]) -> Callable[_Arguments, Loop | None]:
    @wraps(write)
    def attempt(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> Loop | None:
        try:
            return write(*arguments, **keywords)
        except Exception as error:
            _failures.append(repr(error))
        if len(_failures) == 1:
            message = (
                f"fastmoments could not generate machine code ({_failures[0]}), so it uses its "
                "interpreter. The results are the same, but large data take longer."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return None

    return attempt


@_or_none
def summing_loop(
    trace: Trace, row: Sequence[Number], columns: Sequence[SumColumn | None], width: int
) -> Loop:
    """A loop that totals each cell's `row` into `out`, each column according to its kind."""
    write = _Writer(width)
    builder, zero, one = write.builder, write.constant(0), write.constant(1)

    # Most steps wait for one over the count. That division is slow, so it starts a round early.
    builder.position_at_end(write.entry)
    inverses = write.carried(builder.fdiv(one, write.field(_INDEX(0), COUNT)))
    later = write.field(builder.select(write.more, write.next_at, write.at), COUNT)
    inverses.add_incoming(builder.fdiv(one, later), write.body)

    values = write.values(trace, row, {trace.value(1.0 / trace.read(COUNT)).position: inverses})
    kinds, running = [column.kind if column else None for column in columns], [zero] * len(row)
    for at, (kind, value) in enumerate(zip(kinds, values, strict=True)):
        if kind in ("sum", "maximum"):
            before = write.carried(zero)
            running[at] = write.add(before, value) if kind == "sum" else write.larger(before, value)
            before.add_incoming(running[at], write.body)

    builder.position_at_end(write.end)
    for first in range(0, len(row), WIDTH):
        totals = lanes.emit_totals(builder, *running[first : first + WIDTH])
        for lane, kind in enumerate(kinds[first : first + WIDTH]):
            if kind in ("origin", "maximum"):
                other = write.origin if kind == "origin" else write.largest(running[first + lane])
                totals = builder.insert_element(totals, other, _LANE(lane))
        builder.store(totals, write.place(write.out, first, WIDTH), align=8)
    return write.compiled()


@_or_none
def mapping_loop(trace: Trace, outputs: Sequence[Number], width: int, stride: int) -> Loop:
    """A loop that writes output `j` of row `i` to `out[j * stride + i]`.

    The trace reads the columns of rows of some `width`, by their numbers. Whole vectors are
    written, so `stride` must be a multiple of 8.
    """
    write = _Writer(width)
    first = write.builder.gep(write.out, [write.at])
    for j, value in enumerate(write.values(trace, outputs, {})):
        write.builder.store(value, write.place(first, j * stride, WIDE), align=8)
    return write.compiled()
