"""Small unbalanced designs, and the exact expectation of the package's estimates on them."""

from itertools import combinations, pairwise

import numpy as np

import fastmoments as fm
from helpers import MOMENTS, figures, flatten

DESIGNS = {
    2: [4, 1, 2, 5, 3],
    3: [[4, 1, 2, 1], [2], [1, 3], [1, 1, 1]],
    4: [[[4, 1, 1, 1], [2], [1], [1]], [[1, 2]], [[1], [1, 1]], [[1]]],
}


def filled(design, rng):
    if isinstance(design, int):
        return (rng.integers(0, 9, design) ** 2).tolist()
    return [filled(member, rng) for member in design]


def expectation(design, truth, **keywords):
    """The exact mean of each estimate, a homogeneous polynomial in the latent variables."""
    y, offsets = flatten(filled(design, np.random.default_rng(0)))
    rows, starts = np.arange(len(y)), np.arange(len(y) + 1)
    variables = []
    for level in reversed(range(len(truth))):
        variables += [(level, 1.0 * ((a <= rows) & (rows < b))) for a, b in pairwise(starts)]
        starts = starts[offsets[level - 1]] if level else None

    def f(data):
        return figures(fm.estimate_csr(data, offsets, **keywords), MOMENTS)

    alone = [f(data) for _, data in variables]
    mean = sum(
        truth[level, [0, 1, 2, 2]] * own for (level, _), own in zip(variables, alone, strict=True)
    )
    for (i, (a, x)), (j, (b, z)) in combinations(enumerate(variables), 2):
        mixed = (f(x + z) + f(x - z)) / 2 - alone[i] - alone[j]
        mean[:, 2:] += truth[a, 0] * truth[b, 0] * mixed[:, 2:]
    return mean


TRUTH = np.array([[2.0, 2, 6], [3, 6, 21], [0.5, -0.4, 2], [1.5, 1, 11]])  # mu2, mu3, mu4.
