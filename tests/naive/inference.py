"""Textbook values for the tests of inference, without SciPy and without the package."""

from math import comb, exp, factorial, lgamma, pi, sqrt

import numpy as np
import pyarrow as pa


def t_inside(t, df):
    """The chance that Student's t lies between -t and t, by Simpson's rule on its density."""
    x, step = np.linspace(0, abs(t), 4001, retstep=True)
    constant = exp(lgamma((df + 1) / 2) - lgamma(df / 2)) / sqrt(df * pi)
    density = constant * (1 + x * x / df) ** (-(df + 1) / 2)
    return 2 * step / 3 * (density[:-1:2] + 4 * density[1::2] + density[2::2]).sum()


def t_quantile(confidence, df):
    low, high = 0.0, 100.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if t_inside(middle, df) < confidence else (low, middle)
    return low


def as_rows(y):
    """Values of shape (panels, groups, times), as a table."""
    panel, group, time = np.indices(y.shape).reshape(3, -1)
    return pa.table({"panel": panel, "group": group, "time": time, "y": y.ravel()})


def has_note(table, code):
    """For a tidy table by panel: whether each panel's two levels have the note."""
    found = [f"{code}: " in (notes or "") for notes in table["notes"].to_pylist()]
    return np.reshape(found, (-1, 2))


def gamma_cumulants(level):
    """Orders 2 to 8, continued from a level's skewness and kurtosis as a gamma variable's go.

    With shape a, its standardized cumulant of order r is (r - 1)! a^(1 - r/2).
    """
    inverse_shape = max(level.excess_kurtosis, 0) / 6
    even = {r: inverse_shape ** (r // 2 - 1) for r in (2, 4, 6, 8)}
    odd = {r: level.skewness / 2 * inverse_shape ** (r // 2 - 1) for r in (3, 5, 7)}
    standardized = {r: factorial(r - 1) * value for r, value in (even | odd).items()}
    standardized[4] = level.excess_kurtosis  # It may be negative, as no gamma variable's is.
    return {r: value * level.sd**r for r, value in standardized.items()}


def with_random_signs(y, offsets):
    """The fourth, sixth and eighth moments of each group's mean, from its own deviations.

    They are those of a sum of k equal terms with random signs, for an effective k.
    """
    sizes = np.diff(offsets)
    deviations = y - np.repeat(np.add.reduceat(y, offsets[:-1]) / sizes, sizes)
    squares, fourths = (np.add.reduceat(deviations**power, offsets[:-1]) for power in (2, 4))
    with np.errstate(invalid="ignore"):
        variance, k = squares / sizes / (sizes - 1), squares**2 / fourths * (sizes - 1) / sizes
    pairs, triples, quadruples = k * (k - 1), k * (k - 1) * (k - 2), k * (k - 1) * (k - 2) * (k - 3)
    sums = {4: k + 3 * pairs, 6: k + 15 * pairs + 15 * triples}
    sums[8] = k + 63 * pairs + 210 * triples + 105 * quadruples
    return {r: value * (variance / k) ** (r // 2) for r, value in sums.items()}


def _moments(cumulants):
    moments = [1.0]
    for r in range(1, 9):
        terms = (comb(r - 1, j - 1) * cumulants[j] * moments[r - j] for j in range(2, r + 1))
        moments.append(sum(terms, 0.0 * cumulants[2]))
    return moments


def null_covariance(result, sizes, own=None):
    """Of the outer level's mu3 and kappa4 in many groups, if its effects are normal.

    Each estimate is then the average of a polynomial in the groups' means, its influence function.
    `own` has the even moments of the noise in each mean, in place of the pooled ones.
    """
    cumulants = {r: value / sizes ** (r - 1.0) for r, value in gamma_cumulants(result[1]).items()}
    noise, effect = (
        _moments(cumulants),
        _moments(dict.fromkeys(cumulants, 0.0) | {2: result[0].mu2}),
    )
    for r in range(3, 9) if own else ():
        noise[r] = np.where(sizes > 1, own.get(r, 0.0), noise[r])
    moments = [sum(comb(r, j) * noise[j] * effect[r - j] for j in range(r + 1)) for r in range(9)]
    mu2, mu3 = moments[2].mean(), moments[3].mean()
    influence = np.array([[-3 * mu2, 0, 1, 0], [-4 * mu3, -6 * mu2, 0, 1]])  # On powers 1 to 4.
    powers = range(1, 5)
    of_powers = [[np.sum(moments[a + b] - moments[a] * moments[b]) for a in powers] for b in powers]
    return influence @ of_powers @ influence.T / len(sizes) ** 2
