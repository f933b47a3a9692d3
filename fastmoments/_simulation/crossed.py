"""Draw two crossed factors, whose units may be sorted by their effects."""

from collections.abc import Sequence
from math import sqrt
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._base.arrays import Floats, Ints
from .._base.errors import InputError
from .._options.checks import Names, as_names
from .._options.model import RESIDUAL, check_levels
from .draws import _offsets, _sizes
from .shapes import DISTRIBUTIONS, Truth


def _partners(
    counts: Ints, scores: Floats, effects: Floats, sorting: float, rng: np.random.Generator
) -> Ints:
    """For each unit of the first factor in turn, so many distinct units of the second."""
    firsts = np.repeat(np.arange(len(counts)), counts)
    places, order = rng.random(len(firsts)), rng.permutation(len(effects))
    if sorting:
        noisy = sorting * scores[firsts] + sqrt(1 - sorting**2) * rng.standard_normal(len(firsts))
        places[np.argsort(noisy)] = np.arange(len(firsts)) / len(firsts)
        order = np.argsort(effects)
    # A unit's k places are drawn among k - 1 fewer, and then moved apart, so that none recurs.
    drawn = (places * (len(effects) - counts + 1)[firsts]).astype(np.int64)
    starts = firsts * len(effects)
    positions = np.arange(len(firsts)) - _offsets(counts)[firsts]
    return order[np.sort(starts + drawn) - starts + positions]


def crossed_panel(
    sizes: Sequence[Any],
    crossed: Any,
    sorting: Any,
    names: Names | None,
    kinds: Sequence[str],
    variances: Sequence[float],
    rng: np.random.Generator,
) -> tuple[Floats, list[Ints], tuple[str, ...], dict[str, Truth], Ints]:
    """The outcome, the offsets, the factors, each level's truth, and the second factor's ids."""
    factors = as_names("names", ("a", "b") if names is None else names)
    check_levels(factors)
    if len(factors) != 2 or len(sizes) > 3:
        raise InputError(
            "With crossed, names lists two factors. sizes has the first one's units, then each "
            "unit's cells, and then, for an interaction, each cell's rows."
        )
    if not (isinstance(sorting, Real) and abs(float(sorting)) <= 1):
        raise InputError(f"sorting={sorting!r} must be a number from -1 to 1.")
    first_units = int(_sizes(sizes[0], 1, rng)[0])
    counts = [_sizes(sizes[1], first_units, rng)]
    if not isinstance(crossed, Integral) or int(crossed) < counts[0].max():
        raise InputError(
            f"crossed={crossed!r} must be the second factor's number of units, and so at least "
            f"{counts[0].max():,}, the most cells of a unit of the first."
        )
    counts += [_sizes(size, int(counts[0].sum()), rng) for size in sizes[2:]]

    lengths = [first_units, int(crossed), *(int(count.sum()) for count in counts)]
    shapes = [DISTRIBUTIONS[kind] for kind in kinds]
    scores = [shape.draw(rng, length) for shape, length in zip(shapes, lengths, strict=True)]
    a, b, *noise = (sqrt(v) * score for v, score in zip(variances, scores, strict=True))
    second_ids = _partners(counts[0], scores[0], scores[1], float(sorting), rng)
    y = np.repeat(a, counts[0]) + b[second_ids] + noise[0]
    levels = [*factors, RESIDUAL]
    if len(sizes) == 3:
        y, second_ids = np.repeat(y, counts[1]) + noise[1], np.repeat(second_ids, counts[1])
        levels.insert(2, ":".join(factors))
    truth = {
        level: Truth.of_shape(variance, shape.skewness, shape.kurtosis)
        for level, variance, shape in zip(levels, variances, shapes, strict=True)
    }
    return y, list(map(_offsets, counts)), factors, truth, second_ids
