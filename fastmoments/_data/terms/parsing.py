"""Read a term or a condition as a tree that holds only a short list of forms."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..._base.errors import InputError
from ..._options.model import ColumnType

FUNCTIONS = ("log", "exp", "sqrt", "abs")
LONGEST = 10_000  # Characters.
_DEEPEST = 100
EXACT = 2**53  # From here on, several whole numbers are one float.
_WORDS = ("and", "or", "not", "in", "True", "False")
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_ORDERS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_COMPARISONS = (ast.Eq, ast.NotEq, *_ORDERS)
_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')
      | (?P<date>(?:19|20)\d\d(?:-\d\d?-\d\d?|/\d\d?/\d\d?|-0\d|[qQmM]\d\d?)\b
                 | \d\d?(?:/\d\d?/|-\d\d?-|\.\d\d?\.)(?:19|20)\d\d\b | \d\d?/\d\d?/\d\d\b(?![.]))
      | (?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | `(?P<quoted>[^`]+)`
      | (?P<name>[^\W\d][\w.]*)(?P<call>\s*\()?
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_COMPARED = re.compile(r"[<>=]|\bin\b")
_EXPONENT = re.compile(r"[\s(]*[-+]?\.?\d")
_ALLOWED = (
    "Use columns, numbers, + - * / ^, log, exp, sqrt, abs, == != < <= > >=, in, and, or and not. "
    "Put text in quotes, and a column's name in `backticks` if it has spaces or signs."
)


class Term(NamedTuple):
    """A checked tree, whose names are those of columns.

    A column is one of the `labels` where it is compared with text, with a whole number that a
    float cannot hold, or as dates or text with another column; or where it is part of an
    interaction. Elsewhere it is one of the `numbers`. Those that are `undecided` are compared
    with a column or a year, and are taken for numbers until they turn out not to be. So
    are the `ranked` ones, which stand beside < or >, unless their categories declare an order.
    """

    text: str
    tree: ast.expr
    numbers: tuple[str, ...]
    labels: tuple[str, ...]
    undecided: tuple[str, ...]
    ranked: tuple[str, ...]


class _RefusedError(Exception):
    """Says what is wrong, without naming the term."""


def literal(node: ast.expr) -> str | float | None:
    """The value of text or of a number with or without a sign; None for anything else."""
    match node:
        case ast.Constant(str() | int() | float() as value):
            return value
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as number)):
            return -number
    return None


def members(node: ast.expr) -> list[ast.expr]:
    """What follows `in`, or else the one value that is compared."""
    return node.elts if isinstance(node, ast.Tuple | ast.List | ast.Set) else [node]


def compares_labels(
    column: ast.expr, operator: type, other: ast.expr, types: Sequence[ColumnType]
) -> bool:
    """Whether a column is compared with values that floats cannot stand for, or by its order."""
    if not isinstance(column, ast.Name):
        return False
    if (
        operator in _ORDERS
        and literal(other) is not None
        and any(t.order for t in types if t.name == column.id)
    ):
        return True
    values = map(literal, members(other))
    return any(isinstance(v, str) or (isinstance(v, int) and abs(v) >= EXACT) for v in values)


def compares_columns(left: ast.expr, right: ast.expr, types: Sequence[ColumnType]) -> bool:
    """Whether two columns are compared, of which one is known to hold no numbers."""
    return (
        isinstance(left, ast.Name)
        and isinstance(right, ast.Name)
        and any(t.kind not in ("number", "") for t in types if t.name in (left.id, right.id))
    )


def crossed_parts(node: ast.expr) -> list[ast.expr]:
    """The factors of an interaction, or else the term itself."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
        return crossed_parts(node.left) + crossed_parts(node.right)
    return [node]


def _could_be_date(node: ast.expr) -> bool:
    """Whether a number is spelled as a year or as yyyymmdd."""
    value = literal(node)
    return type(value) is int and bool(re.fullmatch(r"(1[89]|2[01])\d\d(\d{4})?", str(value)))


def reads_as_formula(term: Term, categorical: bool) -> bool:
    """Whether R would take a covariate for several: `a + b`, or `a*b` for categories.

    Parentheses around it all say that one column is meant.
    """
    signs = (ast.Add, ast.Mult) if categorical else (ast.Add,)
    return (
        isinstance(term.tree, ast.BinOp)
        and isinstance(term.tree.op, signs)
        and not term.text.lstrip().startswith("(")
        and (not categorical or not any(isinstance(n, ast.Constant) for n in ast.walk(term.tree)))
    )


def _as_python(text: str, categorical: bool, truths: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Python for the same tree, and the column that each of its names stands for.

    Columns get plain names, since theirs may be keywords (`class`) or hold dots.
    `^` becomes `**`, which binds as a power should.
    """
    columns: dict[str, str] = {}

    def rewritten(token: re.Match[str]) -> str:
        name = token["name"]
        if token["text"]:  # A backslash in it is a backslash.
            return repr(token["text"][1:-1])
        if token["date"]:
            if _COMPARED.search(text):
                raise _RefusedError(f"write the date in quotes, as '{token[0]}'")
            return token[0] + " "
        if name in truths:
            return f" {name.title()} "
        if token[0] in (":", "#") or (token[0] == "^" and not _EXPONENT.match(text, token.end())):
            if categorical:
                return "@"
            if token[0] != "^":
                raise _RefusedError(
                    f"it has a '{token[0]}', and only categorical takes interactions"
                )
        if token["number"]:
            return token[0] + " "
        if name in _WORDS or not (name or token["quoted"]):
            if token[0] == "@":
                raise _RefusedError("it has a form that is not allowed")
            return {"^": "**", "\n": " ", "\r": " "}.get(token[0], token[0])
        if token["call"]:
            if name not in FUNCTIONS:
                raise _RefusedError(f"there is no function {name!r}")
            return token[0]
        columns[stand_in := f"column{len(columns)}"] = name or token["quoted"]
        return f" {stand_in} "

    return _TOKEN.sub(rewritten, text).strip(), columns


class _Checker:
    """Walks a tree, refuses what is not on the list, and sorts its columns."""

    def __init__(self, types: Sequence[ColumnType]) -> None:
        self.numbers: list[str] = []
        self.labels: list[str] = []
        self.undecided: list[str] = []
        self.ranked: list[str] = []
        self._types = types

    def check_whole(self, tree: ast.expr) -> None:
        """An interaction's factors may hold anything, but it cannot be part of another term."""
        parts = crossed_parts(tree)
        for part in parts:
            if len(parts) > 1 and isinstance(part, ast.Name):
                self.labels.append(part.id)
            elif len(parts) > 1 and not any(isinstance(n, ast.Name) for n in ast.walk(part)):
                raise _RefusedError("an interaction is of columns; write ** for a power")
            else:
                self.check(part)

    def check(self, node: ast.expr, depth: int = 0) -> None:
        if depth > _DEEPEST:
            raise _RefusedError(f"it has more than {_DEEPEST} steps inside each other")
        inner: list[ast.expr] = []
        match node:
            case ast.Name(name):
                self.numbers.append(name)
            case ast.Constant(str()):
                raise _RefusedError("text can only be compared with a column")
            case ast.Constant(int() | float() as number):
                if not abs(number) < 1e308:
                    raise _RefusedError("a number in it is too large")
            case ast.BinOp(left, operator, right) if isinstance(operator, _ARITHMETIC):
                inner = [left, right]
            case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Not(), operand):
                inner = [operand]
            case ast.Call(ast.Name(name), [argument], []) if name in FUNCTIONS:
                inner = [argument]
            case ast.BoolOp(_, values):
                inner = values
            case ast.Compare(first, operators, rest):
                for pair in zip([first, *rest], operators, rest, strict=False):
                    inner += self._comparison(*pair)
            case ast.BinOp(_, ast.MatMult(), _):
                raise _RefusedError("an interaction such as a:b stands alone; write ** for a power")
            case ast.BinOp(_, ast.BitAnd() | ast.BitOr(), _):
                raise _RefusedError("write 'and' for &, and 'or' for |")
            case _:
                raise _RefusedError("it has a form that is not allowed")
        for child in inner:
            self.check(child, depth + 1)

    def _comparison(self, left: ast.expr, operator: ast.cmpop, right: ast.expr) -> list[ast.expr]:
        """Check one comparison, and return its sides that are numbers."""
        if isinstance(operator, ast.In | ast.NotIn):
            values = list(map(literal, members(right)))
            if not values or None in values or len({isinstance(v, str) for v in values}) > 1:
                raise _RefusedError("'in' takes a list of numbers, or a list of quoted texts")
            sides = [left, *members(right)]
        elif isinstance(operator, _COMPARISONS) and members(right) == [right]:
            sides = [left, right]
            if literal(left) is not None and isinstance(right, ast.Name):
                left, right = right, left
        else:
            raise _RefusedError("it has a comparison that is not allowed")
        if not isinstance(left, ast.Name):
            return sides
        if isinstance(operator, _ORDERS):
            self.ranked += [side.id for side in sides if isinstance(side, ast.Name)]
        decided = {found.name: found.kind for found in self._types}
        if isinstance(right, ast.Name):
            self.undecided += [name for name in (left.id, right.id) if name not in decided]
            if compares_columns(left, right, self._types):
                self.labels += [left.id, right.id]
                return []
        elif all(map(_could_be_date, members(right))):
            if left.id not in decided:
                self.undecided.append(left.id)
            for year in members(right) if decided.get(left.id) == "date" else ():
                assert isinstance(year, ast.Constant)
                year.value = str(year.value)
        if compares_labels(left, type(operator), right, self._types):
            self.labels.append(left.id)
            return []
        return sides


def parse(
    text: str,
    types: Sequence[ColumnType] = (),
    categorical: bool = False,
    truths: Sequence[str] = (),
) -> Term:
    """Check a term or a condition, or say what is wrong with it.

    Only a `categorical` may be an interaction. `truths` are words such as TRUE that name no column.
    """
    try:
        if len(text) > LONGEST:
            raise _RefusedError(f"it is longer than {LONGEST:,} characters")
        python, columns = _as_python(text, categorical, truths)
        try:
            tree = ast.parse(python, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            one_sign = re.search(r"(?<![=!<>])=(?!=)", python)
            problem = "write == to compare" if one_sign else "it is not well formed"
            raise _RefusedError(problem) from None
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = columns.get(node.id, node.id)
        checker = _Checker(types)
        checker.check_whole(tree)
        if not columns:
            raise _RefusedError("it names no column")
    except _RefusedError as reason:
        raise InputError(f"Cannot compute {text[:200]!r}: {reason}. {_ALLOWED}") from None
    groups = checker.numbers, checker.labels, checker.undecided, checker.ranked
    return Term(text, tree, *(tuple(dict.fromkeys(names)) for names in groups))
