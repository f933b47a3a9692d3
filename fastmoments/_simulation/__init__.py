"""Seeded nested panels whose true moments are known."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from .._base.arrays import Floats, Ints
from .._base.errors import InputError
from .._options.checks import Names, check_choice
from .._options.model import RESIDUAL, Model
from .crossed import crossed_panel
from .draws import Departures, checked_rates, sum_of_components, times_in, walk, zeros_and_ones
from .shapes import DISTRIBUTIONS, Truth

_TIME = "time"
_SHOCKS = ("permanent", "transitory")


@dataclass(frozen=True, eq=False)
class Simulation:
    """A panel, ready for `estimate_csr`. `truth[level][statistic]` is a true value."""

    y: Floats
    offsets: list[Ints]
    names: tuple[str, ...]
    truth: Mapping[str, Mapping[str, float]]
    time: Ints | None = None  # If rows are ordered in time, each one's place in its group.
    second_ids: Ints | None = None  # With `crossed`, each row's unit of the second factor.

    def to_arrow(self) -> pa.Table:
        """The rows, sorted: an integer id column for each of `names`, any `time`, and `y`."""
        if self.second_ids is not None:
            rows = self.offsets[0] if len(self.offsets) == 1 else self.offsets[1][self.offsets[0]]
            first_ids = np.repeat(np.arange(len(rows) - 1), np.diff(rows))
            return pa.table({self.names[0]: first_ids, self.names[1]: self.second_ids, "y": self.y})
        columns: dict[str, Any] = {"y": self.y}
        if self.time is not None:
            columns[_TIME] = self.time
        starts = None
        for name, offsets in zip(self.names[::-1], self.offsets[::-1], strict=True):
            starts = offsets if starts is None else starts[offsets]
            columns[name] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        return pa.table(dict(reversed(columns.items())))


def _each_level(argument: str, value: Any, count: int) -> list[Any]:
    values = [value] * count if np.ndim(value) == 0 else list(value)
    if len(values) != count:
        raise InputError(
            f"{argument} needs one value, or {count}: each level's and the residual's."
        )
    return values


def _permanent_shocks(variance: Any, kind: str, levels: Sequence[str]) -> Truth | None:
    """Check what a caller says of the random walk."""
    check_choice("walk_distribution", kind, tuple(DISTRIBUTIONS))
    if variance is None:
        if kind != "normal":
            raise InputError("walk_distribution needs random_walk, the variance of its shocks.")
        return None
    if isinstance(variance, bool) or not (
        isinstance(variance, Real) and 0 <= float(variance) < inf
    ):
        raise InputError(f"random_walk={variance!r} must be a variance: finite and not negative.")
    for name in set(_SHOCKS) & set(levels):
        raise InputError(f"With random_walk, {name!r} names a shock. Leave it out of names.")
    shape = DISTRIBUTIONS[kind]
    return Truth.of_shape(float(variance), shape.skewness, shape.kurtosis)


def _statistics(truths: Mapping[str, Truth]) -> dict[str, Mapping[str, float]]:
    total = sum(truth.mu2 for truth in truths.values())
    return {name: truth.statistics(total) for name, truth in truths.items()}


def simulate(
    sizes: Sequence[Any],
    *,
    distributions: str | Sequence[str] = "normal",
    variances: float | Sequence[float] = 1.0,
    names: Names | None = None,
    seed: int | np.random.Generator | None = 0,
    spread_varies: float = 0.0,
    spread_with_effect: float = 0.0,
    size_with_effect: float = 0.0,
    autocorrelation: float | None = None,
    rates: Any = None,
    moving_average: float | Sequence[float] | None = None,
    random_walk: float | None = None,
    walk_distribution: str = "normal",
    crossed: int | None = None,
    sorting: float = 0.0,
) -> Simulation:
    """Draw a nested panel as a sum of components with mean zero.

    By default they are independent, and alike within a level. The keywords after
    `seed` break that, each in a way that real data do. They act on the innermost
    groups and their rows.

    Parameters
    ----------
    sizes
        The number of outermost groups, then for each level inward how many members
        a unit has, ending with rows. A size is an integer; a tuple `(least, most)`
        to draw from uniformly; a list or array with a size for each unit; or a
        function `(generator, units)` that returns such an array.
    distributions
        One for all components, or one each from the outermost to the residual:
        "normal", "uniform", "laplace", "student" (10 degrees of freedom),
        "exponential" or "lognormal" (whose logarithm has SD 0.5).
    variances
        One for all components, or one each.
    names
        As for `estimate_csr`.
    seed
        Anything that `numpy.random.default_rng` takes.
    spread_varies
        Multiplies a group's residuals by exp(c·z), for a standard normal z of its own.
    spread_with_effect
        Multiplies them by exp(c·u), where u is the group's effect over its SD.
    size_with_effect
        From -1 to 1: sizes are dealt out in the order of a score that has this
        correlation with the groups' effects.
    autocorrelation
        Makes the residuals a stationary AR(1), whose shocks have the residual's
        distribution. Any value, 0 too, adds a `time` column.
    rates
        For a 0/1 outcome: chances of a 1, of which each group draws one. For deeper
        panels, an array with an axis for each id: a unit draws a place on its axis.
    moving_average
        Makes the residuals an MA(q), with these q weights for the earlier shocks beside
        a weight of 1 for the latest. They keep their variance. It adds a `time` column.
    random_walk
        Adds to each group a random walk from 0, whose shocks have this variance, and a
        `time` column. `truth` gains "permanent" and "transitory", as `shocks` names them.
        The other levels' truths leave the walk out.
    walk_distribution
        That of the walk's shocks: one of those of `distributions`.
    crossed
        The number of units of a second factor, crossed with the first. `sizes` is then the
        first factor's units, each unit's cells, and, for an interaction, each cell's rows.
        The components are the two factors, any interaction, and the residual.
    sorting
        With `crossed`, from -1 to 1: about the correlation of the two effects in a cell.

    Returns
    -------
    Simulation
        In its `truth`, `spread_cv` is the SD of a level's variance between parents
        over its mean, and `kappa4` is the mean of the parents' fourth cumulants.
        Where size and spread both follow the effect, the residual's truth is that
        of the groups drawn, each counted by its rows.

    See Also
    --------
    estimate_csr : It takes the panel's `y` and `offsets`, and `estimate` its `to_arrow()`.

    Examples
    --------
    >>> import fastmoments as fm
    >>> panel = fm.simulate([20_000, (3, 8)], distributions=["exponential", "normal"])
    >>> r = fm.estimate_csr(panel.y, panel.offsets)
    >>> round(r["group"].skewness), panel.truth["group"]["skewness"]
    (2, 2.0)
    """
    if not isinstance(sizes, list | tuple) or len(sizes) < 2:
        raise InputError("sizes needs the number of groups and then their sizes, as [100, (3, 8)].")
    count = len(sizes) if crossed is None else len(sizes) + 1
    spreads = [float(v) for v in _each_level("variances", variances, count)]
    if not all(0 <= variance < inf for variance in spreads):
        raise InputError(f"variances={variances!r} must be finite and not negative.")
    kinds = _each_level("distributions", distributions, count)
    for kind in kinds:
        check_choice("distributions", kind, tuple(DISTRIBUTIONS))
    departures = Departures(
        spread_varies, spread_with_effect, size_with_effect, autocorrelation, moving_average
    )
    in_time = {
        "autocorrelation": autocorrelation,
        "moving_average": moving_average,
        "random_walk": random_walk,
    }
    timed = [keyword for keyword, value in in_time.items() if value is not None]
    rng = np.random.default_rng(seed)
    if crossed is not None:
        departs = spread_varies or spread_with_effect or size_with_effect or rates is not None
        if departs or timed or walk_distribution != "normal":
            raise InputError(
                "crossed takes only sizes, distributions, variances, names, seed and sorting."
            )
        y, offsets, factors, of_levels, second_ids = crossed_panel(
            sizes, crossed, sorting, names, kinds, spreads, rng
        )
        return Simulation(y, offsets, factors, _statistics(of_levels), second_ids=second_ids)
    if sorting:
        raise InputError("sorting is between two crossed factors. Give crossed too, or drop it.")
    levels = Model.for_offsets(names, len(sizes) - 1).levels
    permanent = _permanent_shocks(random_walk, walk_distribution, levels)
    if timed and _TIME in levels:
        raise InputError(f"With {timed[0]}, {_TIME!r} is a column. Leave it out of names.")
    if rates is None:
        y, offsets, truths = sum_of_components(sizes, kinds, spreads, departures, rng)
    else:
        shaped = set(kinds) != {"normal"} or set(spreads) != {1.0}
        dependent = autocorrelation or moving_average is not None or permanent
        if shaped or spread_varies or spread_with_effect or dependent:
            raise InputError(
                "rates settles every moment of a 0/1 outcome. Drop it, or drop distributions, "
                "variances, spread_varies, spread_with_effect, autocorrelation, moving_average "
                "and random_walk."
            )
        chances = checked_rates(rates, len(levels))
        y, offsets, truths = zeros_and_ones(sizes, chances, departures, rng)
    if (spread_with_effect or size_with_effect) and not truths[-2].mu2:
        raise InputError(
            f"{levels[-1]!r} has no variance, so spread_with_effect and size_with_effect have no "
            "effect to follow. Drop them, or give it some."
        )
    truth = _statistics(dict(zip((*levels, RESIDUAL), truths, strict=True)))
    if permanent:
        y += walk(walk_distribution, permanent.mu2, offsets[-1], rng)
        truth |= _statistics(dict(zip(_SHOCKS, [permanent, truths[-1]], strict=True)))
    return Simulation(y, offsets, levels, truth, times_in(offsets[-1]) if timed else None)
