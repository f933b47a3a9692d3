"""The check for selective dropout: do those who leave differ in their last change?

At each wave, the change is the transitory shock's a. *Stayers* also have the wave after it, which
every window needs, and *leavers* do not. If leaving depends on the change, then the stayers'
shocks are no random sample. Persons count alike, and as independent.
"""

import numpy as np

from ..._base.arrays import Floats
from ..._base.notes import NOTES, Note, doubt, note
from ..._pipeline.study import Study
from ..._report.results import Remark
from .kernels import LEAVERS, LEAVERS_A, LEAVERS_A2, LEAVERS_A4, TRANSITORY
from .sums import ShockSums

_LEAST_ERRORS = 4.0  # A gap is clear beyond so many standard errors.
# It is material if leaving moves the mean change by so many SDs, or takes this share of its square.
_LEAST_SHIFT, _LEAST_LOSS = 0.05, 0.05
_FEWEST = 20  # With fewer leavers in all, the errors are too rough.

NOTES["selective_dropout"] = doubt(
    "dropout depends on the shocks",
    mean="The last change of the {inner!r} units that miss their next wave differs by {gap:+.3g} "
    "on average from that of those that stay (SE {se:.2g}).",
    spread="The {inner!r} units that miss their next wave had larger last changes than those that "
    "stay: their mean square is {ratio:.3g} times as large.",
    effect="The estimates use only those that stay, so they may be biased, most often toward too "
    "low a transitory variance. The intervals do not allow for this.",
)


def on_dropout(study: Study, job: ShockSums, sums: Floats) -> Remark:
    """Compare leavers with the stayers of the same wave, and pool the waves by their precision."""
    stayers, s1, s2 = (job.total(sums, term)[:, TRANSITORY] for term in ("", "a", "aa"))
    leavers, l1, l2, l4 = sums[:, [LEAVERS, LEAVERS_A, LEAVERS_A2, LEAVERS_A4]].T
    persons, compared = stayers + leavers, (leavers > 0) & (stayers >= job.order)

    def total(by_wave: Floats) -> Floats:
        return job.waves.by_sample(np.where(compared, by_wave, 0.0))

    def pooled(by_wave: Floats) -> Floats:
        return total(precision * by_wave) / total(precision)

    precision = leavers * stayers / persons
    variance = ((s2 + l2) - (s1 + l1) ** 2 / persons) / (persons - 1)
    share = total(precision) / job.waves.by_sample(np.where(stayers > 0, persons, 0.0))
    gap, se = pooled(l1 / leavers - s1 / stayers), np.sqrt(pooled(variance) / total(precision))
    shifts = np.abs(gap) > np.maximum(
        _LEAST_ERRORS * se, _LEAST_SHIFT * pooled(variance) ** 0.5 / share
    )

    # The error comes from the leavers' own squares, so a wild leaver alone proves nothing.
    excess, square = pooled(l2 / leavers - s2 / stayers), pooled(s2 / stayers)
    excess_se = np.sqrt(pooled(l4 / leavers) / total(precision))
    spreads = excess > np.maximum(_LEAST_ERRORS * excess_se, _LEAST_LOSS * square / share)

    def worded(i: int) -> list[Note]:
        say, inner = ["mean" if shifts[i] else "spread", "effect"], study.model.levels[-1]
        facts = {"gap": gap.item(i), "se": se.item(i), "ratio": 1 + excess.item(i) / square[i]}
        return [note("selective_dropout", None, say, inner=inner, **facts)]

    enough = (total(leavers) >= _FEWEST) & ~study.too_few(total(leavers))
    return Remark((shifts | spreads) & enough, worded, "selective_dropout")
