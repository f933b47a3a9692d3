"""The covariances of estimates, as results hold them. They are sums over groups, never rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Floats, Ints, Numbers

MOST_JOINT = 4_000  # Estimates. Their covariance matrix takes 128 MB.
MOST_KEPT = 1 << 22  # Numbers in the covariance matrices of all results, without `joint`.


class Keep(NamedTuple):
    """What a jackknife is to keep beside the standard errors."""

    columns: int = 0  # The covariance of so many first columns, within each target,
    joint: bool = False  # or between all targets.
    watched: Numbers | None = None  # True for the estimates whose influential groups are wanted.
    repeats: Sequence[int] = ()  # Columns that only repeat others, which a joint matrix leaves out.
    least_ratio: float = 0.0  # Of a watched estimate to that without an influential group.


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance matrices of some sets of estimates. Nothing is known between two sets.

    An estimate's *place* counts the columns of all matrices in turn, from `first`. A matrix may be
    held as a root R, whose covariance is R'R. Differences of nearly equal estimates then keep
    twice the digits.
    """

    matrices: Floats
    as_root: bool = False
    first: int = 0
    df: Floats | None = None  # Of each estimate's standard error, shaped (matrices, columns).

    def sets_of(self, places: Ints) -> Ints:
        """The matrix that holds each of some estimates."""
        return (places - self.first) // self.matrices.shape[2]

    def joins(self, place: int, other: "Covariance", its_place: int) -> bool:
        """Whether an estimate's covariance with one of an `other` result's is known."""
        return other is self and len(set(self.sets_of(np.array([place, its_place])))) == 1

    def df_of(self, place: int) -> float:
        """The degrees of freedom of an estimate's standard error."""
        return np.inf if self.df is None else float(self.df.flat[place - self.first])

    def of(self, places: Ints, gradients: Floats) -> Floats:
        """Of some functions of one set's estimates, which have a row of `gradients` each."""
        sets, at = np.divmod(places - self.first, self.matrices.shape[2])
        matrix = self.matrices[sets[0]][:, at]
        lacking = np.isnan(matrix).any(axis=0) if self.as_root else np.isnan(matrix[at].diagonal())
        half = np.nan_to_num(matrix) @ gradients.T
        found = half.T @ half if self.as_root else gradients @ half[at]
        # An estimate without an error spoils only the functions that read it.
        unknown: Any = gradients[:, lacking].any(axis=1)
        return np.where(unknown | unknown[:, None], np.nan, found)

    def without(self, places: Ints) -> "Covariance":
        """With NaN for all that concerns some estimates."""
        sets, at = np.divmod(places - self.first, self.matrices.shape[2])
        matrices = self.matrices.copy()
        matrices[sets, :, at] = np.nan
        if not self.as_root:
            matrices[sets, at] = np.nan
        assert self.df is not None
        df = self.df.copy()
        df[sets, at] = np.nan
        return replace(self, matrices=matrices, df=df)

    def only(self, places: Ints) -> "Covariance":
        """Just the sets of some estimates, so that a result that is pickled alone stays small."""
        if len(self.matrices) == 1 or not len(places):
            return self
        assert self.df is not None
        sets = self.sets_of(places)
        some, first = slice(sets.min(), sets.max() + 1), int(sets.min()) * self.matrices.shape[2]
        return Covariance(self.matrices[some], self.as_root, self.first + first, self.df[some])


@dataclass(frozen=True, eq=False)
class Errors:
    """A covariance, and where some results' estimates are in it."""

    covariance: Covariance
    names: tuple[str, ...]  # Of the statistics.
    places: Ints  # Shaped (lines, statistics). It is -1 for an estimate that is not there.

    @classmethod
    def of(cls, covariance: Covariance, places: Mapping[str, Ints]) -> "Errors":
        """From each statistic's places, line by line."""
        columns = [np.ravel(each) for each in places.values()]
        return cls(covariance, tuple(places), np.column_stack(columns).astype(np.int64))

    def by_result(self, bounds: Ints, hidden: Numbers) -> list["Errors"]:
        """For the results whose lines lie between `bounds`. Nothing is kept of `hidden` ones."""
        covariance = self.covariance
        if hidden.any():
            withheld = self.places[np.repeat(hidden, np.diff(bounds))]
            covariance = covariance.without(withheld[withheld >= 0])
        spans = pairwise(bounds.tolist())
        return [Errors(covariance, self.names, self.places[start:stop]) for start, stop in spans]

    def __reduce__(self) -> tuple[Any, ...]:
        return Errors, (
            self.covariance.only(self.places[self.places >= 0]),
            self.names,
            self.places,
        )
