"""Compute a parsed term on Arrow arrays. What is missing or not defined is null."""

import ast
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._base.arrow import values as stored_values
from ..._base.errors import InputError
from ..sources.types import decoded
from .comparing import COMPARISONS, Comparer
from .parsing import EXACT, Term, compares_columns, compares_labels, crossed_parts, literal, members

_OPERATIONS: dict[Any, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    **COMPARISONS,
    ast.And: "and_kleene",
    ast.Or: "or_kleene",
    "log": "ln",
    "exp": "exp",
    "sqrt": "sqrt",
    "abs": "abs",
}
MIRRORED: dict[Any, Any] = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_NO_NUMBER = pa.scalar(None, pa.float64())
Computed = Any  # An Arrow array, or a scalar for a part that names no column.


def _apply(operation: Any, *arguments: Computed) -> Computed:
    return pc.call_function(_OPERATIONS[operation], list(arguments))


def _null_unless(valid: Computed, values: Computed) -> Computed:
    whole = valid.as_py() if isinstance(valid, pa.Scalar) else not valid.false_count
    return values if whole else pc.if_else(valid, values, _NO_NUMBER)


def surely_finite(values: pa.Array) -> bool:
    """A quick look, which says no if the sum overflows or a null hides an infinity."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(np.einsum("i->", stored_values(values, np.float64))))


def _finite(values: Computed) -> Computed:
    """Applied at each step, since a later one could hide the fault: 1 / (1 / 0) would be 0."""
    if isinstance(values, pa.Array) and surely_finite(values):
        return values
    return _null_unless(pc.is_finite(values), values)


def _joined(factors: Sequence[pa.Array]) -> pa.Array:
    """A label such as 3:2001 for each row. It is made once for each combination that occurs."""
    labels: Any = None
    codes: Any = None
    for factor in factors:
        coded = decoded(factor).dictionary_encode()
        text = coded.dictionary.cast(pa.large_string())
        text = pc.replace_substring_regex(text, r"([:\\])", r"\\\1")
        if labels is None:
            labels, codes = text, coded.indices
            continue
        count = max(len(text), 1)
        pairs = pc.add(
            pc.multiply(codes.cast(pa.int64()), count), coded.indices
        ).dictionary_encode()
        earlier, later = np.divmod(pairs.dictionary.to_numpy(), count)
        colon = pa.scalar(":", text.type)
        labels = pc.binary_join_element_wise(labels.take(earlier), text.take(later), colon)
        codes = pairs.indices
    return labels.take(codes)


def _as_typed(values: Computed, literals: Sequence[Any]) -> Computed:
    """Values, in which the float32 of a short decimal is that decimal.

    Stata stores 0.1 as 0.10000000149 by default, which `x <= 0.1` would leave out. We go by
    the value, since not every reader tells how a column was stored.
    """
    for typed in literals:
        if isinstance(typed, float) and typed % 1 and float(f"{typed:.6g}") == typed:
            stored = float(np.float32(typed))
            if stored and stored != typed and (found := pc.equal(values, stored)).true_count:
                values = pc.if_else(found, typed, values)
    return values


def _refuse_rounded(names: Sequence[str], left: pa.Array, right: pa.Array) -> None:
    """Two long ids would compare as equal if they round to one float."""
    if pc.and_(pc.equal(left, right), pc.greater_equal(pc.abs(left), float(EXACT))).true_count:
        raise InputError(
            f"Columns {names[0]!r} and {names[1]!r} hold numbers of 16 digits or more, which "
            "cannot be compared exactly with each other. Compare them in a query first."
        )


class Columns:
    """The columns of a batch that terms name: `numbers` as float64 or int64, `labels` as ids."""

    def __init__(
        self, numbers: Mapping[str, pa.Array], labels: Mapping[str, pa.Array], comparer: Comparer
    ) -> None:
        self._numbers, self._labels, self._comparer = numbers, labels, comparer

    def category(self, term: Term) -> pa.Array:
        """A term's values as ids, among which -0.0 must be 0.0."""
        parts = crossed_parts(term.tree)
        factors = [
            self._labels[part.id]
            if isinstance(part, ast.Name) and len(parts) > 1
            else pc.add(self._number(part), 0.0)
            for part in parts
        ]
        if any(factor.null_count == len(factor) for factor in factors):
            return pa.nulls(len(factors[0]), pa.large_string() if parts[1:] else pa.float64())
        return _joined(factors) if parts[1:] else factors[0]

    def number(self, term: Term) -> pa.Array:
        """A term's values. True is 1, and false 0."""
        return self._number(term.tree)

    def truth(self, term: Term) -> pa.Array:
        """Whether a condition holds; null where a missing value leaves that open."""
        return self._truth(term.tree)

    def complete(self, term: Term) -> pa.Array:
        """True where none of a term's columns is missing."""
        columns = [self._numbers[name] for name in term.numbers]
        columns += [self._labels[name] for name in term.labels]
        return pc.invert(reduce(pc.or_, (c.is_null(nan_is_null=True) for c in columns)))

    def _number(self, node: ast.expr) -> Computed:
        match node:
            case ast.Name(name):
                column = self._numbers[name]
                if column.type == pa.int64():
                    return column.cast(pa.float64(), safe=False)
                if surely_finite(column):
                    return column
                return _null_unless(pc.invert(pc.is_nan(column)), column)
            case ast.Constant(int() | float() as value):
                return pa.scalar(float(value))
            case ast.BinOp(base, ast.Pow(), ast.Constant(int(power))) if 2 <= power <= 4:
                values = self._number(base)
                return _finite(reduce(pc.multiply, [values] * power))  # Quicker than a power.
            case ast.BinOp(left, operator, right):
                return _finite(_apply(type(operator), self._number(left), self._number(right)))
            case ast.Call(ast.Name(function), [argument]):
                return _finite(_apply(function, self._number(argument)))
            case ast.UnaryOp(ast.USub(), operand):
                return pc.negate(self._number(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._number(operand)
        return self._truth(node).cast(pa.float64())

    def _truth(self, node: ast.expr) -> Computed:
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                return pc.invert(self._truth(operand))
            case ast.BoolOp(operator, values):
                return reduce(lambda a, b: _apply(type(operator), a, b), map(self._truth, values))
            case ast.Compare(first, operators, rest):
                return reduce(pc.and_kleene, map(self._compare, [first, *rest], operators, rest))
        return pc.not_equal(self._number(node), 0.0)

    def _with_values(self, column: ast.expr, operator: type, other: ast.expr) -> pa.Array:
        assert isinstance(column, ast.Name)
        values = list(map(literal, members(other)))
        return self._comparer.with_values(column.id, self._labels[column.id], operator, values)

    def _integers(self, column: ast.expr, other: ast.expr) -> pa.Array | None:
        """A column of integers that is compared with one, and so needs no floats."""
        if isinstance(column, ast.Name) and type(literal(other)) is int:
            found = self._numbers[column.id]
            return found if found.type == pa.int64() else None
        return None

    def _side(self, node: ast.expr, other: ast.expr) -> Computed:
        """The numbers on one side of a comparison."""
        values = self._number(node)
        typed = list(map(literal, members(other)))
        return _as_typed(values, typed) if isinstance(node, ast.Name) else values

    def _compare(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> Computed:
        kind: Any = type(operator)
        types = self._comparer.model.types
        if kind in (ast.In, ast.NotIn):
            if compares_labels(left, kind, right, types):
                return self._with_values(left, ast.Eq if kind is ast.In else ast.NotEq, right)
            values = pc.add(self._side(left, right), 0.0)  # `is_in` tells -0.0 from 0.0.
            listed = pa.array([self._number(m).as_py() + 0.0 for m in members(right)])
            found = pc.if_else(pc.is_valid(values), pc.is_in(values, listed), None)
            return found if kind is ast.In else pc.invert(found)
        if literal(left) is not None and isinstance(right, ast.Name):
            left, right, kind = right, left, MIRRORED.get(kind, kind)
        if compares_labels(left, kind, right, types):
            return self._with_values(left, kind, right)
        if (integers := self._integers(left, right)) is not None:
            return _apply(kind, integers, pa.scalar(literal(right), pa.int64()))
        if compares_columns(left, right, types):
            names = [side.id for side in (left, right) if isinstance(side, ast.Name)]
            return self._comparer.with_column(names, [self._labels[n] for n in names], kind)
        sides = self._side(left, right), self._side(right, left)
        if isinstance(left, ast.Name) and isinstance(right, ast.Name) and left.id != right.id:
            _refuse_rounded([left.id, right.id], *sides)
        return _apply(kind, *sides)
