"""Generate the loops that take cells or groups four at a time: to sum a row, or to map them.

They run once for every cell, where the interpreter would cost ten times as much. They are
short, so LLVM (which comes with Numba) compiles them in tens of milliseconds. Kernels call
them by their addresses, as

    loop(cells, count, weights, settings, origin, row)
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from math import nan
from typing import Any

import numba
from llvmlite import binding, ir

from ..kernels import caching, lanes
from ..kernels.cell_sums import COUNT
from ..kernels.lanes import VECTOR, WIDTH
from ..kernels.parents import LOOP_TYPE
from .members import SumColumn
from .tracing import Instruction, Number, Trace, names_in

# Settings that the loop supplies itself. A lane holds a cell if `CELLS_LEFT` is positive.
ROW_ORIGIN, CELLS_LEFT, SAMPLING_WEIGHT = "row origin", "cells left", "sampling weight"

_DOUBLE, _INDEX, _LANE = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_FUSABLE = ("contract",)  # A product and a sum may round once. Nothing is reordered.


class _Writer:
    """Writes vector instructions, which read rows of some `width`."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width
        self.pick = partial(lanes.emit_pick, builder)
        self.repeated = partial(lanes.emit_repeat, builder)
        self.if_less = partial(lanes.emit_if_less, builder)

    def constant(self, number: float) -> Any:
        return VECTOR([float(number)] * WIDTH)

    def place(self, start: Any, offset: int, count: int) -> Any:
        address = self.builder.gep(start, [_INDEX(offset)])
        return self.builder.bitcast(address, ir.VectorType(_DOUBLE, count).as_pointer())

    def load(self, start: Any, offset: int, count: int) -> Any:
        return self.builder.load(self.place(start, offset, count), align=8)

    def field(self, cells: Any, field: int) -> Any:
        """One field of four cells. Fields load in twos, which spares the slowest shuffles."""
        a, b, c, d = (self.load(cells, i * self.width + field // 2 * 2, 2) for i in range(WIDTH))
        even, odd = self.pick(a, c, [0, 1, 2, 3]), self.pick(b, d, [0, 1, 2, 3])
        return self.pick(even, odd, [lane + field % 2 for lane in (0, 4, 2, 6)])

    def cells_from(self, cells: Any, at: Any) -> Any:
        return self.builder.gep(cells, [self.builder.mul(at, _INDEX(self.width))])

    def inverse_counts(self, cells: Any, at: Any) -> Any:
        return self.builder.fdiv(self.constant(1), self.field(self.cells_from(cells, at), COUNT))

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
        for swap in [2, 3, 0, 1], [1, 0, 3, 2]:
            a = self.larger(a, self.pick(a, a, swap))
        return lanes.emit_first_lane(self.builder, a)


def _empty_loop() -> tuple[Any, Any, Any, Any]:
    """A function in a module of its own, and its blocks: the entry, the body and the end."""
    function = ir.Function(ir.Module(), LOOP_TYPE, "loop")
    entry, body, end = (function.append_basic_block(name) for name in ("entry", "body", "end"))
    return function, entry, body, end


def _summing_module(
    trace: Trace,
    row: Sequence[Number],
    columns: Sequence[SumColumn | None],
    names: Sequence[Hashable],
    width: int,
) -> Any:
    function, entry, body, end = _empty_loop()
    cells, count, weights, settings, origin, out = function.args
    builder = ir.IRBuilder(entry)
    write = _Writer(builder, width)
    zero = write.constant(0)

    given: dict[Hashable, Any] = {ROW_ORIGIN: write.repeated(origin)}
    for i, name in enumerate(names):
        given[name] = write.repeated(builder.load(builder.gep(settings, [_INDEX(i)])))
    all_left = write.repeated(builder.sitofp(count, _DOUBLE))
    left_at_first = builder.fsub(all_left, VECTOR([float(lane) for lane in range(WIDTH)]))
    first_inverses = write.inverse_counts(cells, _INDEX(0))
    builder.branch(body)

    # What is carried from one round to the next: the position, one over the counts (most else
    # waits for that slow division, so it starts a round early), and each distinct running total.
    builder.position_at_end(body)
    at, left, inverses = builder.phi(_INDEX), builder.phi(VECTOR), builder.phi(VECTOR)
    entries = [trace.value(number) for number in row]
    keys = [
        (column.kind, entry.position, entry.factor) if column and column.kind != "origin" else None
        for column, entry in zip(columns, entries, strict=True)
    ]
    carried = {key: builder.phi(VECTOR) for key in dict.fromkeys(keys) if key}

    next_at, next_left = builder.add(at, _INDEX(WIDTH)), builder.fsub(left, write.constant(WIDTH))
    more = builder.icmp_signed("<", next_at, count)
    next_inverses = write.inverse_counts(cells, builder.select(more, next_at, at))

    given[CELLS_LEFT] = left
    four_cells = write.cells_from(cells, at)
    inverse_count = trace.value(1.0 / trace.read(COUNT)).position
    values: dict[int, Any] = {}
    for position, step in trace.steps_for(row).items():
        if step.operation == "one":
            values[position] = write.constant(1)
        elif position == inverse_count:
            values[position] = inverses
        elif step.operation == "read":
            assert isinstance(step.name, int)
            values[position] = write.field(four_cells, step.name)
        elif step.name == SAMPLING_WEIGHT:
            values[position] = write.load(builder.gep(weights, [at]), 0, WIDTH)
        elif step.operation == "setting":
            values[position] = given[step.name]
        else:
            values[position] = write.operation(step, values)
    updated: dict[Any, Any] = {}
    for (kind, position, factor), before in carried.items():
        combine = write.add if kind == "sum" else write.larger
        after = combine(before, write.scaled(values[position], factor))
        updated[kind, position, factor] = after
    rounds = [
        (at, _INDEX(0), next_at),
        (left, left_at_first, next_left),
        (inverses, first_inverses, next_inverses),
    ]
    for phi, first, later in rounds + [(carried[key], zero, updated[key]) for key in carried]:
        phi.add_incoming(first, entry)
        phi.add_incoming(later, body)
    builder.cbranch(more, body, end)

    builder.position_at_end(end)
    for first in range(0, len(keys), WIDTH):
        sums = [updated[k] if k and k[0] == "sum" else zero for k in keys[first : first + WIDTH]]
        totals = lanes.emit_totals(builder, *sums)
        for lane, column in enumerate(columns[first : first + WIDTH]):
            if column and column.kind == "origin":
                totals = builder.insert_element(totals, origin, _LANE(lane))
            elif column and column.kind == "maximum":
                largest = write.largest(updated[keys[first + lane]])
                totals = builder.insert_element(totals, largest, _LANE(lane))
        builder.store(totals, write.place(out, first, WIDTH), align=8)
    builder.ret_void()
    return function.module


def _mapping_module(
    trace: Trace, outputs: Sequence[Number], names: Sequence[Hashable], width: int, stride: int
) -> Any:
    function, entry, body, end = _empty_loop()
    rows, count, weights, settings, _, out = function.args
    builder = ir.IRBuilder(entry)
    write = _Writer(builder, width)
    builder.branch(body)

    builder.position_at_end(body)
    at = builder.phi(_INDEX)
    four_rows = write.cells_from(rows, at)
    values: dict[int, Any] = {}
    for position, step in trace.steps_for(outputs).items():
        if step.operation == "one":
            values[position] = write.constant(1)
        elif step.operation == "read":
            assert isinstance(step.name, int)
            values[position] = write.field(four_rows, step.name)
        elif step.name == SAMPLING_WEIGHT:
            values[position] = write.load(builder.gep(weights, [at]), 0, WIDTH)
        elif step.name == CELLS_LEFT:
            left = write.repeated(builder.sitofp(builder.sub(count, at), _DOUBLE))
            values[position] = builder.fsub(left, VECTOR([float(lane) for lane in range(WIDTH)]))
        elif step.operation == "setting":
            place = builder.gep(settings, [_INDEX(names.index(step.name))])
            values[position] = write.repeated(builder.load(place))
        else:
            values[position] = write.operation(step, values)
    first_output = builder.gep(out, [at])
    for i, output in enumerate(map(trace.value, outputs)):
        vector = write.scaled(values[output.position], output.factor)
        builder.store(vector, write.place(first_output, i * stride, WIDTH), align=8)
    next_at = builder.add(at, _INDEX(WIDTH))
    at.add_incoming(_INDEX(0), entry)
    at.add_incoming(next_at, body)
    builder.cbranch(builder.icmp_signed("<", next_at, count), body, end)

    builder.position_at_end(end)
    builder.ret_void()
    return function.module


def _cpu() -> tuple[str, str]:
    """The name and the features of the CPU that Numba compiles for."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        with suppress(RuntimeError):  # LLVM cannot ask every kind of CPU.
            features = binding.get_host_cpu_features().flatten()
    return binding.get_host_cpu_name() if name is None else name, features or ""


def _compiled(code: str) -> Any:
    """An LLVM engine that holds the machine code, which is kept in the kernels' cache."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    triple, cpu = binding.get_process_triple(), _cpu()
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


class CellLoop:
    """A compiled loop. Its address holds for as long as this object lives."""

    def __init__(
        self, trace: Trace, row: Sequence[Number], columns: Sequence[SumColumn | None], width: int
    ) -> None:
        supplied = (ROW_ORIGIN, CELLS_LEFT, SAMPLING_WEIGHT)
        names = names_in(trace.steps_for(row), "setting")
        self.settings = tuple(name for name in names if name not in supplied)
        self._engine = _compiled(str(_summing_module(trace, row, columns, self.settings, width)))
        self.address: int = self._engine.get_function_address("loop")


class MappingLoop:
    """A compiled loop that writes output `j` of row `i` to `row[j * stride + i]`.

    The trace reads the columns of rows of some `width`, by their numbers.
    """

    def __init__(self, trace: Trace, outputs: Sequence[Number], width: int, stride: int) -> None:
        names = names_in(trace.steps_for(outputs), "setting")
        self.settings = tuple(name for name in names if name not in (CELLS_LEFT, SAMPLING_WEIGHT))
        self._engine = _compiled(str(_mapping_module(trace, outputs, self.settings, width, stride)))
        self.address: int = self._engine.get_function_address("loop")
