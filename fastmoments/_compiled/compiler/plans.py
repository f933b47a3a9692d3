"""From traced formulas to all the code that sums some data and solves for its outputs.

The work goes from the outputs inward. The columns that they read make the layout of
the outermost sums. What those columns need of a member makes the next layout, and so on.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from ..kernels.cell_sums import FIELDS
from ..kernels.lanes import whole_lanes
from .bytecode import Program, assemble
from .layout import Layout
from .machine_code import CELLS_LEFT, ROW_ORIGIN, Loop, summing_loop
from .members import Unit
from .tracing import Instruction, Number, Trace, Value, exceeds, names_in, only_if


def _presence(unit: Unit) -> Number:
    """Positive for a unit that counts: it has rows, and no sampling weight of 0 or NaN."""
    return only_if(unit.weight, unit.size) if isinstance(unit.weight, Value) else unit.size


def _row_of(unit: Unit, layout: Layout) -> list[Number]:
    """The sums over one unit alone. If it is absent they are never read, and may be NaN."""
    origin = unit.origin + unit.offset
    # The mean keeps what rounding took from the origin, so a large offset costs no digits.
    mean = unit.offset - (origin - unit.origin)
    return layout.row(origin, mean, exceeds(_presence(unit), 0.0), lambda value: value)


def _cell_loop(cell: Unit, layout: Layout, width: int) -> Loop | None:
    origin = cell.trace.setting(ROW_ORIGIN)
    presence = only_if(cell.trace.setting(CELLS_LEFT), _presence(cell))
    mean = (cell.origin - origin) + cell.offset
    row = layout.row(origin, mean, exceeds(presence, 0.0), partial(only_if, presence))
    return summing_loop(cell.trace, row, layout.columns, width)


def _about_origin(unit: Unit, layout: Layout) -> list[Number]:
    """A unit's presence, and then its sums about the origin that is given as a setting."""
    origin = unit.trace.setting(ROW_ORIGIN)
    mean = (unit.origin - origin) + unit.offset
    return [_presence(unit), *layout.row(origin, mean, 1.0, lambda value: value)]


class Plan:
    """The code for some outputs of a sample. `outputs[name]` has a value for each level.

    Attributes
    ----------
    top
        The level of the outermost groups.
    layouts
        By level: of the sums over units of that level.
    cell_width, cell_loop
        The number of fields in a cell, and the machine code that sums over cells. Without that,
        `row_program` serves for cells too.
    """

    def __init__(self, sample: Unit, outputs: Mapping[str, Sequence[Number]]) -> None:
        self.top, self._sample, self._outputs = sample.level - 1, sample, outputs
        self.layouts: dict[int, Layout] = {}
        self._rows: dict[int, tuple[Unit, list[Number]]] = {}
        self._programs: dict[Hashable, Program] = {}
        unit, needed = sample, [value for values in outputs.values() for value in values]
        while unit.members is not None:
            reads: list[Any] = names_in(unit.trace.steps_for(needed), "read")
            layout = Layout(unit.members, (column for _, column in reads))
            unit = unit.members.member
            needed = _row_of(unit, layout)
            self.layouts[unit.level], self._rows[unit.level] = layout, (unit, needed)
        fields: list[Any] = names_in(dict(enumerate(unit.trace.steps)), "read")
        self.cell_width: int = max(FIELDS, whole_lanes(max(fields) + 1))
        self.cell_loop = _cell_loop(unit, self.layouts[unit.level], self.cell_width)
        self._outermost = _about_origin(self._rows[self.top][0], self.layouts[self.top])

    def _assembled(self, unit: Unit, outputs: Sequence[Number]) -> Program:
        if unit.members is None:
            width = self.cell_width
            return assemble(unit.trace, outputs, {field: field for field in range(width)}, width)
        layout = self.layouts[unit.level - 1]
        return assemble(unit.trace, outputs, layout.inputs, layout.slots * layout.width)

    def row_program(self, level: int) -> Program:
        """From a cell, or from the sums over a unit's members, to that unit's own row of sums."""
        if level not in self._programs:
            self._programs[level] = self._assembled(*self._rows[level])
        return self._programs[level]

    def replay_row(self, into: Trace, given: Callable[[Instruction], Number]) -> list[Number]:
        """In another trace: an outermost group's presence, and its sums about `ROW_ORIGIN`."""
        return self._rows[self.top][0].trace.replay(self._outermost, into, given)

    def replay_solver(
        self, names: tuple[str, ...], into: Trace, given: Callable[[Instruction], Number]
    ) -> list[Number]:
        """In another trace: what `solver` gives."""
        outputs = [value for name in names for value in self._outputs[name]]
        return self._sample.trace.replay(outputs, into, given)

    def solver(self, names: tuple[str, ...]) -> Program:
        """From a sample's sums to some outputs: name by name, and the outermost level first."""
        if names not in self._programs:
            outputs = [value for name in names for value in self._outputs[name]]
            self._programs[names] = self._assembled(self._sample, outputs)
        return self._programs[names]
