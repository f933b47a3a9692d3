"""The check for selective dropout: do those who leave differ in their last change?

At each wave, the change is the transitory shock's a. *Stayers* also have the wave after it, which
every window needs, and *leavers* do not. If leaving depends on the change, then the stayers'
shocks are no random sample. Persons count as independent.
"""

import numpy as np

from ..._base.arrays import Floats
from ..._base.notes import Note, note
from ..._pipeline.study import Study
from ..._report.results import Remark
from .cumulants import AA, AABB, ONE, SQUARED, A
from .sums import ShockSums
from .windows import CHANGE, TRANSITORY

_LEAST_ERRORS = 4.0  # A gap is clear beyond so many standard errors.
# It is material if leaving moves the mean change by so many SDs, or takes this share of its square.
_LEAST_SHIFT, _LEAST_LOSS = 0.05, 0.05
_FEWEST = 20  # With fewer leavers in all, the errors are too rough.


def on_dropout(study: Study, job: ShockSums, sums: Floats) -> Remark:
    """Compare leavers with the stayers of the same wave, and pool the waves by their precision."""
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
