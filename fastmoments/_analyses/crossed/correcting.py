"""`correct_fit` and `common_fit` for crossed effects: estimates of probes, and corrected fits."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from ..._base.arrays import Floats, Ints, Words
from ..._base.threads import Pool
from ..._data.covariates.correction import Correction
from ..._data.covariates.probes import MEAN, POWERS
from ..._data.covariates.projection import Layout
from .equations import INTERACTION, MU2, ORDERS, Equations, Fit, Solution
from .errors import Errors
from .gathering import CrossedCells, design_of
from .within import within_cells


def _of_sample(offsets: Ints, seconds: Words, assumed: Floats, order: int, y: Floats) -> Floats:
    """The quantities of one outcome, whose rows lie between the `offsets` of the first factor."""
    design = design_of([CrossedCells.of_rows(offsets, seconds[None], y)], Pool(1))
    within = within_cells(design, se=False) if design.has_interaction else None
    equations, found = Equations(design, assumed, within), np.full((len(POWERS), 4), np.nan)
    found[: order - 1] = [equations.solve(each).cumulants for each in ORDERS[: order - 1]]
    found[MEAN] = design.origin / design.unit + equations.mean
    if within is None:
        found[:, INTERACTION] = np.nan
    return found * design.unit**POWERS


def estimator(
    assumed: Mapping[int, Floats], order: int, layout: Layout
) -> Callable[[Floats], Floats]:
    """With its first two arguments, a `probes.Estimator` under each sample's assumed variances."""
    cell_rows, unit_cells, sample_units = layout.offsets
    numbers = np.unique(layout.units[1], return_inverse=True)[1].astype(np.uint64)
    seconds, samples = np.repeat(numbers, np.diff(cell_rows)), []
    for sample, (first, last) in zip(layout.samples.tolist(), pairwise(sample_units), strict=True):
        offsets = cell_rows[unit_cells[first : last + 1]]
        rows = slice(offsets[0], offsets[-1])
        given = offsets - offsets[0], seconds[rows], assumed[sample], order
        samples.append((rows, partial(_of_sample, *given)))
    return lambda probes: np.array([[of(y[rows]) for rows, of in samples] for y in probes])


def corrected(
    fit: Fit, errors: Errors | None, correction: Correction, sample: int, components: list[int]
) -> tuple[Fit, Errors | None]:
    """A fit whose equations allow for that of the covariates, and its errors.

    `components` has the place of each of the fit's in the correction.
    """
    scales = fit.equations.design.unit ** POWERS[:MEAN]
    inverses = correction.inverses[sample][:, components][:, :, components]
    offsets, solutions = correction.offsets[sample][:, components] / scales, []
    for (cumulants, system, inverse), of_b, offset in zip(
        fit.solutions, inverses, offsets, strict=True
    ):
        moved = np.where(np.isnan(cumulants), np.nan, of_b @ np.nan_to_num(cumulants) + offset)
        solutions.append(Solution(moved, system @ np.linalg.inv(of_b), of_b @ inverse))
    if errors:
        inverses, by_order = np.nan_to_num(inverses), errors.covariance.reshape(3, 4, 3, 4)
        covariance = np.einsum("kac,kcld,lbd->kalb", inverses, by_order, inverses).reshape(12, 12)
        noise = (correction.noise[sample, :, :MEAN][..., components] / scales).reshape(-1, 12)
        together = {i: inverses[MU2] @ add @ inverses[MU2].T for i, add in errors.together.items()}
        errors = errors._replace(
            covariance=covariance + noise.T @ noise,
            parts=inverses @ errors.parts,
            together=together,
        )
    return fit._replace(solutions=solutions), errors
