"""Single estimates of some results, and their covariances."""

from collections.abc import Sequence
from functools import cache
from math import inf, isfinite, nan
from typing import NamedTuple

import numpy as np

from .._base.arrays import Floats
from .._base.errors import InputError
from .._inference.covariances import Covariance, Errors
from .._inference.statistics import EVERY_STATISTIC
from .forms import Section
from .records import needs_se


class Estimate(NamedTuple):
    """Where one number is."""

    result: int
    line: int
    name: str


def errors_in(section: Section) -> Errors | None:
    """A result's covariance. `crossed`, and older releases, hold a matrix level by level."""
    if (matrix := section.facts.get("_covariance")) is None:
        return section.facts.get("_errors")
    of_levels = (name for name, row in EVERY_STATISTIC.items() if not row.of_sample)
    names = tuple(name for name in of_levels if f"{name}_se" in section.columns)
    places = np.arange(len(section.keys["level"]) * len(names)).reshape(-1, len(names))
    return Errors(Covariance(np.frombuffer(matrix).reshape(1, places.size, -1)), names, places)


class Estimates:
    """The estimates of some results."""

    def __init__(self, sections: Sequence[Section]) -> None:
        self.sections, self.errors = sections, cache(lambda result: errors_in(sections[result]))
        columns = sections[0].columns
        if not any(name.endswith("_se") and name != "mean_se" for name in columns):
            raise needs_se("A covariance, and so derive,")
        self.names = [name for name in columns if f"{name}_se" in columns]

    def _beside(self, estimate: Estimate, suffix: str) -> float | None:
        column = self.sections[estimate.result].columns.get(estimate.name + suffix)
        return column[estimate.line] if column else None

    def se(self, estimate: Estimate) -> float:
        """Its standard error."""
        return nan if (se := self._beside(estimate, "_se")) is None else se

    def df(self, estimate: Estimate) -> float:
        """The degrees of freedom of its standard error."""
        if (df := self._beside(estimate, "_df")) is not None:
            return df
        errors, place = self.errors(estimate.result), self.place(estimate)
        return inf if errors is None or place < 0 else errors.covariance.df_of(place)

    def can_move(self, estimate: Estimate) -> bool:
        """Whether it has a value that is not fixed."""
        value = self._beside(estimate, "")
        return value is not None and isfinite(value) and self.se(estimate) != 0

    def moved(self, estimate: Estimate, step: float) -> float:
        """Its value plus so many standard errors. The move is never lost in rounding."""
        value, se = self._beside(estimate, "") or 0.0, self.se(estimate)
        return value + step * (max(se, 1e-9 * abs(value)) if isfinite(se) else abs(value) / 100)

    def place(self, estimate: Estimate) -> int:
        """Its place in its result's covariance, or -1."""
        errors = self.errors(estimate.result)
        if errors is None or estimate.name not in errors.names:
            return -1
        return int(errors.places[estimate.line, errors.names.index(estimate.name)])

    def in_words(self, estimate: Estimate) -> str:
        """Its name, for a message."""
        section = self.sections[estimate.result]
        keys = ", ".join(str(column[estimate.line]) for column in section.keys.values())
        place = f" where {section.place}" if section.by else ""
        return f"{estimate.name} of {section.y!r} at {keys}{place}"


def covariance_of(estimates: Estimates, read: Sequence[Estimate], gradients: Floats) -> Floats:
    """That of some functions, which have a row of `gradients` each, of the estimates `read`."""
    if len(read) < 2:
        sides = np.where(gradients, gradients * [estimates.se(each) for each in read], 0.0)
        return sides @ sides.T
    places, errors = np.array(list(map(estimates.place, read))), estimates.errors(read[0].result)
    for j, each in enumerate(read):
        its = estimates.errors(each.result)
        if its is not None and places[j] < 0:
            raise InputError(
                f"The function reads {estimates.in_words(each)}, whose covariance with other "
                "estimates is not kept. Compute it in the function from the statistics themselves."
            )
        if not (errors and its and errors.covariance.joins(places[0], its.covariance, places[j])):
            pair = " and ".join(map(estimates.in_words, (read[0], read[j or 1])))
            is_crossed = estimates.sections[0].facts.get("estimator") == "crossed"
            remedy = "crossed cannot give it." if is_crossed else "Pass joint=True to keep it."
            raise InputError(f"The function reads {pair}, whose covariance was not kept. {remedy}")
    assert errors is not None
    return errors.covariance.of(places, gradients)
