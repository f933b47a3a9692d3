"""Two checks that take persons as independent: for selective dropout, and for unequal spread."""

import numpy as np

from ..._base.arrays import Floats
from ..._base.notes import Note, note
from ..._compiled.reduction.jobs import Values
from ..._pipeline.study import Study
from ..._report.results import Remark
from .cumulants import AA, AABB, BB, ONE, SQUARED, A
from .sums import ShockSums
from .windows import CHANGE, DISTANT, TRANSITORY

_LEAST_ERRORS, _ERRORS_OF_SPREAD = 4.0, 3.0  # A gap is clear beyond so many standard errors.
# It is material if leaving moves the mean change by so many SDs, or takes this share of its square.
_LEAST_SHIFT, _LEAST_LOSS = 0.05, 0.05
_LEAST_KURTOSIS = 0.5  # Unequal spread is material if it adds so much, and a tenth.
_FEWEST = 20  # With fewer leavers in all, the errors are too rough.


def on_dropout(study: Study, job: ShockSums, sums: Floats) -> Remark:
    """Compare the last change of those who leave with that of those who stay, wave by wave.

    The change is the transitory shock's a, and stayers also have the wave after it. If leaving
    depends on the change, then the stayers' shocks are no random sample.
    """
    waves, persons = job.windows.waves, job.persons(sums)
    everyone, stayers = (job.by_window(sums)[:, window].T for window in (CHANGE, TRANSITORY))
    leavers, squared = everyone - stayers, SQUARED if len(stayers) > SQUARED else ONE
    # The last waves have no stayers.
    left = np.where(
        persons[:, TRANSITORY] >= job.order, persons[:, CHANGE] - persons[:, TRANSITORY], 0
    )
    precision = 1 / sum(side[squared] / side[ONE] ** 2 for side in (leavers, stayers))
    total = waves.by_sample(np.where(left > 0, precision, 0.0))

    def pooled(by_wave: Floats) -> Floats:
        return waves.by_sample(np.where(left > 0, precision * by_wave, 0.0)) / total

    def compared(term: int, its_square: int) -> tuple[Floats, Floats, Floats]:
        """The gap in the mean of a term, its SE if leaving is random, and the term's SD."""
        mean, square = everyone[term] / everyone[ONE], everyone[its_square] / everyone[ONE]
        sd = np.sqrt(pooled(square - mean**2))
        return (
            pooled(leavers[term] / leavers[ONE] - stayers[term] / stayers[ONE]),
            sd / total**0.5,
            sd,
        )

    (gap, se, sd), (excess, excess_se, _) = compared(A, AA), compared(AA, AABB)
    share = waves.by_sample(left) / waves.by_sample(persons[:, TRANSITORY] + left)
    square = pooled(stayers[AA] / stayers[ONE])
    shifts = np.abs(gap) > np.maximum(_LEAST_ERRORS * se, _LEAST_SHIFT * sd / share)
    spreads = excess > np.maximum(_LEAST_ERRORS * excess_se, _LEAST_LOSS * square / share)

    def worded(i: int) -> list[Note]:
        say, inner = ["mean" if shifts[i] else "spread", "effect"], study.model.levels[-1]
        facts = {"gap": gap.item(i), "se": se.item(i), "ratio": 1 + excess.item(i) / square[i]}
        return [note("selective_dropout", None, say, inner=inner, **facts)]

    enough = (waves.by_sample(left) >= _FEWEST) & ~study.too_few(waves.by_sample(left))
    return Remark((shifts | spreads) & enough, worded, "selective_dropout")


def on_spread(study: Study, job: ShockSums, sums: Floats, values: Values) -> Remark:
    """See whether persons with a large change have another, with which it shares no shock.

    If transitory variances differ between persons by a variance V, the squares of two such changes
    have the covariance 4 V, and the transitory fourth cumulant is too high by 3 V.
    """
    waves, persons = job.windows.waves, job.persons(sums)[:, DISTANT]
    both, one = (job.by_window(sums)[:, window].T for window in (DISTANT, CHANGE))
    total = waves.by_sample(persons * (persons >= job.order))

    def pooled(by_wave: Floats) -> Floats:
        return waves.by_sample(np.where(persons >= job.order, persons * by_wave, 0.0)) / total

    covariance = pooled(both[AABB] / both[ONE] - both[AA] * both[BB] / both[ONE] ** 2)
    correlation = covariance / pooled(one[AABB] / one[ONE] - (one[AA] / one[ONE]) ** 2)
    bias = 0.75 * covariance / values["positive_mu2"][:, TRANSITORY] ** 2
    least = np.maximum(_LEAST_KURTOSIS, 0.1 * values["kurtosis"][:, TRANSITORY])
    applies = (
        (correlation * total**0.5 > _ERRORS_OF_SPREAD) & (bias > least) & ~study.too_few(total)
    )

    def worded(i: int) -> list[Note]:
        facts = {"inner": study.model.levels[-1], "bias": bias.item(i)}
        return [note("model_mismatch", None, ["spread_of_shocks"], **facts)]

    return Remark(applies, worded, "model_mismatch")
