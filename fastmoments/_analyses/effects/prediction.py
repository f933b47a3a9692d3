"""Best linear unbiased predictions (BLUPs) of nested effects, given the variances.

A unit's *true mean* is the overall mean plus its effect and those of the units around it.
Going outward, each unit's rows give an estimate of its true mean, with a noise variance.
Going inward, that estimate is shrunk toward the prediction for the unit's parent.
Levels count from the outermost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Floats, Ints

_LEAST_RESIDUAL = 1e-30  # As a share of all variance. Predictions have a limit at 0.
_TIED = 1e-12  # Effects that differ by less than this share of the largest differ by rounding.


class Prediction(NamedTuple):
    """An entry for each unit of a level. `conditional_sd` takes the overall mean as known."""

    n_obs: Floats
    mean: Floats
    effect: Floats
    effect_sd: Floats
    shrunken_mean: Floats
    conditional_sd: Floats


class _Units(NamedTuple):
    """What the rows of each unit of a level say about it."""

    n_obs: Floats
    mean: Floats  # The plain mean of the rows.
    estimate: Floats  # The generalised least squares estimate of the true mean.
    noise_variance: Floats  # The variance of that estimate about the true mean.


def _parents(members: _Units, sizes: Ints, variance: float) -> _Units:
    """The units one level further out. `variance` is that of the members' effects."""
    parent = np.repeat(np.arange(len(sizes)), sizes)

    def total(values: Floats) -> Floats:
        return np.asarray(np.bincount(parent, values), np.float64)

    n_obs = total(members.n_obs)
    mean = total(members.n_obs * members.mean) / n_obs
    precision = 1 / (variance + members.noise_variance)
    noise_variance = 1 / total(precision)
    estimate = total(precision * members.estimate) * noise_variance
    return _Units(n_obs, mean, estimate, noise_variance)


def predict(
    rows: Floats,
    means: Floats,
    sizes: Sequence[Ints],
    variances: Sequence[float],
    weights: Floats | None,
    depth: int,
) -> Prediction:
    """Predict the effects of the level whose units are named by `depth` ids.

    `rows` and `means` describe the innermost groups, none of them empty. `sizes[l]` has the
    number of members of each unit of level `l`, for all levels but the innermost. `variances`
    ends with the residual's. `weights` has a sampling weight for each outermost group, and
    bears only on the overall mean.
    """
    residual = max(variances[-1], _LEAST_RESIDUAL * sum(variances)) or 1.0
    levels = [_Units(rows, means, means, residual / rows)]
    for level in reversed(range(len(sizes))):
        levels.insert(0, _parents(levels[0], sizes[level], variances[level + 1]))

    precision = 1 / (variances[0] + levels[0].noise_variance)
    shares = precision if weights is None else precision * weights
    shares = shares / shares.sum()
    # The outermost groups' parent is the sample. These two are about a shrunken mean's error: its
    # variance if the overall mean is known, and the SD that the error of that mean adds.
    error_variance, from_mean = np.zeros(1), np.sqrt([(shares**2 / precision).sum()])
    shrunken_mean = np.array([(shares * levels[0].estimate).sum()])

    for level in range(depth):
        units, variance = levels[level], variances[level]
        parent_mean, parent_error_variance = shrunken_mean, error_variance
        if level:
            parent_mean = np.repeat(shrunken_mean, sizes[level - 1])
            parent_error_variance = np.repeat(error_variance, sizes[level - 1])
            from_mean = np.repeat(from_mean, sizes[level - 1])

        total_variance = variance + units.noise_variance
        shrinkage = variance / total_variance
        # This is 1 - shrinkage, which would lose its digits where the noise is small.
        parent_share = units.noise_variance / total_variance
        effect = units.estimate - parent_mean
        effect *= shrinkage
        effect += 0.0  # This turns -0 into 0.
        shrunken_mean = parent_mean + effect

        effect_variance = error_variance = variance * parent_share  # If the parent is known.
        if level:
            effect_variance = effect_variance + shrinkage**2 * parent_error_variance
            error_variance = error_variance + parent_share**2 * parent_error_variance
        if level < depth - 1:
            from_mean = from_mean * parent_share
    sd = np.sqrt(effect_variance + (shrinkage * from_mean) ** 2)
    return Prediction(units.n_obs, units.mean, effect, sd, shrunken_mean, np.sqrt(effect_variance))


def ranks(effects: Floats) -> Floats:
    """1 for the highest. Tied effects share their best rank, and unknown ones have none."""
    order = np.argsort(effects)[::-1]
    ordered, places = effects[order], np.arange(1.0, len(effects) + 1)
    tied = ordered[:-1] - ordered[1:] <= _TIED * max(ordered[0], -ordered[-1])
    if tied.any():
        places[1:][tied] = 0.0
        np.maximum.accumulate(places, out=places)
    found = np.empty(len(effects))
    found[order] = np.nan if np.isnan(ordered[0]) else places
    return found
