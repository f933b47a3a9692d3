"""What the first stage reports of a fit. It imports nothing heavy, since every result needs it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Iteration(NamedTuple):
    """How an iterative solver fared. The error is in the terms of the tolerance."""

    steps: int
    error: float
    tolerance: float
    entangled: Sequence[str] = ()  # Categoricals, and last the groups, without unique effects.


class FitReport(NamedTuple):
    """The first stage of one outcome in one by-group. Without covariates there is no fit."""

    coefficients: Mapping[str, float] = {}
    explained: float | None = None
    filtered: int = 0  # Rows that `where` removed.
    undefined: Mapping[str, int] = {}  # By term: rows with no value for it.
    kept: Sequence[tuple[int, int]] = ()  # By covariate, numeric first: columns fitted, and all.
    constant: Sequence[str] = ()  # Coefficients of what a within fit cannot see.
    iteration: Iteration | None = None
    # Of a within fit: the sum of squares that the error of its coefficients is expected to add to
    # the groups' effects, over all rows, in units of the residual variance.
    spilled: float = 0.0
    adjusts_means: bool = False  # Whether it is a common fit that identifies the by-groups' means.

    @property
    def parameters(self) -> int:
        """How many coefficients were fitted, beside the intercept."""
        return sum(used for used, _ in self.kept)
