"""Assemble a trace into instructions for `kernels.interpreter`, which takes no time to compile."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints, aligned
from ..kernels import interpreter
from ..kernels.lanes import whole_lanes
from .tracing import ONE, Instruction, Number, Trace, names_in


class Program(NamedTuple):
    """A function from rows of inputs to rows of outputs."""

    code: Ints
    factors: Floats
    outputs: int
    registers: int
    settings: tuple[Hashable, ...]  # The names of the columns of settings that it takes.

    def __call__(self, rows: Floats, settings: Floats) -> Floats:
        """A row of outputs, padded to whole lanes, for each row of inputs.

        `settings` has one row for all of them, or one for each.
        """
        out = aligned((whole_lanes(len(rows)), whole_lanes(self.outputs)), np.empty)
        registers = aligned((self.registers, interpreter.BUNDLE))
        width = rows.size // max(len(rows), 1) or 1
        interpreter.run_program(
            self.code, self.factors, rows.ravel(), width, settings, registers, out
        )
        return out[: len(rows)]


def _allocate(steps: dict[int, Instruction], fixed: dict[int, int], first: int) -> dict[int, int]:
    """A register for each step. Those from `first` on are used again, to stay in cache."""
    register, free, unused = dict(fixed), list[int](), count(first)
    uses = Counter(operand for step in steps.values() for operand in step.operands)
    for position, step in steps.items():
        for operand in step.operands:
            uses[operand] -= 1
            if not uses[operand] and operand not in fixed:
                free.append(register[operand])
        if position not in register:
            register[position] = free.pop() if free else next(unused)
    return register


def assemble(
    trace: Trace, outputs: Sequence[Number], inputs: Mapping[Hashable, int], width: int
) -> Program:
    """`inputs` places each name that the trace reads in rows of some `width`."""
    results = [trace.value(number) for number in outputs]
    steps = trace.steps_for(results)
    settings = tuple(names_in(steps, "setting"))

    # The registers start with the inputs, which need no instruction, and go on with the outputs.
    fixed = {at: inputs[step.name] for at, step in steps.items() if step.operation == "read"}
    steps = {at: step for at, step in steps.items() if at not in fixed}
    for i, result in enumerate(results):
        position = result.position
        if position in fixed or result.factor != 1.0:
            position = -1 - i  # A step of its own, which copies.
            steps[position] = Instruction("add", (result.position, ONE), (result.factor, 0.0))
        fixed[position] = width + i
    first_free = width + whole_lanes(len(results))
    register = _allocate(steps, fixed, first_free)

    code = []
    for position, step in steps.items():
        operands = [register[operand] for operand in step.operands]
        if step.operation == "setting":
            operands = [settings.index(step.name)]
        operation = interpreter.OPERATIONS.index(step.operation)
        code.append([operation, register[position], *operands, 0, 0][:4])
    factors = np.array([step.factors for step in steps.values()], np.float64)
    registers = max(first_free, *register.values()) + 1
    return Program(np.array(code, np.int64), factors, len(results), registers, settings)
