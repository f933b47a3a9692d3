"""Set the sample's statistics equal to their expectations, and solve from the residual outward."""

from collections.abc import Sequence
from math import nan

from .expectations import Record, cumulant
from .polynomials import Monomial, Polynomial
from .tracing import Number, exceeds, if_positive, root

_ROUNDING = 1e-13  # A difference this small beside its terms is rounding error.


def _unknown(product: Polynomial) -> Monomial:
    (monomial,) = product.terms
    return monomial


def _design(record: Record, level: int) -> dict[str, Number]:
    """What the sizes at one level can identify (positive if so), and what `auto` chooses."""
    one, two, three, four = (record[f"parents {level} {k}"].constant for k in (1, 2, 3, 4))
    in_two_or_more = record[f"members {level}"].constant - (one - two)
    in_four_or_more = in_two_or_more - (two - three) * 2.0 - (three - four) * 3.0
    return {
        "has_mu2": two,
        "has_mu3": three,
        "has_within": four,
        "has_pooled": four + exceeds(two, 1.5),
        "prefers_within": exceeds(in_four_or_more * 4.0 + 0.5, in_two_or_more),
    }


class _Solution:
    """The unknowns that have been solved so far."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self.known: dict[Monomial, Number] = {}
        self.weights: list[list[Number]] = []  # Of each level's S2 in each estimate of mu2.
        self.mu2: list[Number] = []

    def equation(self, statistic: str, level: int) -> Polynomial:
        """Expectation less statistic, with what is known filled in."""
        name = f"{statistic} {level}"
        return self.record[f"E {name}"].given(self.known) - self.record[name]

    def low_moment(self, order: int, level: int, identified: Number) -> Number:
        """Solve for mu2 or mu3."""
        unknown, equation = _unknown(cumulant(order, level)), self.equation(f"S{order}", level)
        self.known[unknown] = if_positive(identified, 0.0 - equation.constant / equation[unknown])
        return self.known[unknown]

    def variance(self, level: int, identified: Number) -> Number:
        """Solve for mu2, and note it as a weighted sum of the levels' S2."""
        self.mu2.append(self.low_moment(2, level, identified))
        expected = self.record[f"E S2 {level}"]
        *inner, own = (expected[_unknown(cumulant(2, m))] for m in range(level + 1))
        carried = [
            sum((inner[m] * self.weights[m][j] for m in range(j, level)), 0.0) for j in range(level)
        ]
        self.weights.append([*(-weight / own for weight in carried), 1.0 / own])
        return self.mu2[level]

    def covariance(self, outer: int, inner: int) -> Polynomial:
        """Of two levels' estimates of mu2."""
        terms = (
            self.record[f"Cov {max(i, j)} {min(i, j)}"].given(self.known) * (a * b)
            for i, a in enumerate(self.weights[outer])
            for j, b in enumerate(self.weights[inner])
        )
        return sum(terms, Polynomial())

    def products(self, level: int, corrected: bool) -> None:
        """Solve for the products of this level's variance with each inner one."""
        for inner in range(level):
            bias = self.covariance(level, inner).constant if corrected else 0.0
            unknown = _unknown(cumulant(2, level) * cumulant(2, inner))
            self.known[unknown] = self.mu2[level] * self.mu2[inner] - bias

    def fourth(
        self, level: int, within: Number, identified: Number, misprint: Number
    ) -> tuple[Number, Number]:
        """Solve the level's 2 x 2 system; return kappa4 and mu4."""
        squared = cumulant(2, level) ** 2
        pooled = squared + self.covariance(level, level) - self.mu2[level] * self.mu2[level]
        first = self.equation("S4", level)
        second = (self.equation("P", level) + squared * misprint) * within + pooled * (1.0 - within)
        kappa, square = _unknown(cumulant(4, level)), _unknown(squared)
        diagonal = first[kappa] * second[square]
        determinant = diagonal - first[square] * second[kappa]
        relative = determinant / diagonal
        solvable = identified * exceeds(relative * relative, _ROUNDING**2)
        determinant = if_positive(solvable, determinant)
        a, b = first.constant, second.constant
        self.known[kappa] = (first[square] * b - second[square] * a) / determinant
        self.known[square] = (second[kappa] * a - first[kappa] * b) / determinant
        return self.known[kappa], self.known[kappa] + self.known[square] * 3.0


def solve(
    record: Record, auto: Number, within: Sequence[Number], printed: str | None
) -> list[dict[str, Number]]:
    """Every level's statistics and design, from the residual outward.

    `auto` and each level's `within` are 1 or 0. `printed` is the weighting under
    which to follow the paper to the letter, if any. What is not identified is
    NaN, and spreads to all that depends on it.
    """
    solution = _Solution(record)
    levels = []
    for level, asked in enumerate(within):
        design = _design(record, level)
        count = record[f"members {level}"].constant
        chosen = auto * design["prefers_within"] + asked
        has_mu4 = chosen * design["has_within"] + (1.0 - chosen) * design["has_pooled"]
        mu2 = solution.variance(level, design["has_mu2"])
        mu3 = solution.low_moment(3, level, design["has_mu3"])
        solution.products(level, corrected=not printed)
        # The paper's a22 exceeds the true one by this much.
        misprinted = printed == "group" and level > 0
        misprint = (count - 1.0) * (count - 1.0) * 8.0 / count if misprinted else 0.0
        kappa4, mu4 = solution.fourth(level, chosen, has_mu4, misprint)

        s2 = record[f"S2 {level}"].constant
        positive = if_positive(mu2 - s2 * solution.weights[level][level] * _ROUNDING, mu2)
        sd = root(mu2)
        kurtosis = mu4 / positive / positive
        levels.append(
            {
                **design,
                "count": count,
                "within": chosen,
                "has_mu4": has_mu4,
                "S2": s2,
                "positive_mu2": positive,
                "mu2": mu2,
                "mu3": mu3,
                "mu4": mu4,
                "kappa4": nan if printed else kappa4,
                "sd": sd,
                "skewness": mu3 / positive / sd,
                "kurtosis": kurtosis,
                "excess_kurtosis": kurtosis - 3.0,
            }
        )
    total = sum(solution.mu2, 0.0)
    for values in levels:
        values["variance_share"] = if_positive(total, values["mu2"] / total)
    return levels
