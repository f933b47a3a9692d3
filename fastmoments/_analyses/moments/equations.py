"""Set the sample's statistics equal to their expectations, and solve from the residual outward.

What is not identified is NaN, and spreads to all that depends on it.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from math import nan

from ..._compiled.compiler.members import Members, PerMember, Unit
from ..._compiled.compiler.polynomials import Monomial, Polynomial
from ..._compiled.compiler.tracing import Number, exceeds, if_positive, maximum, root
from ..._compiled.reduction.derivation import Census, LevelOutputs
from ..._inference.hypotheses import WeightPattern
from ..._inference.statistics import STATISTICS, Estimates
from .expectations import Record, Share, cell_record, cumulant, parent_of
from .precision_gain import with_gains
from .weightings import Weighting

ROUNDING = 1e-13  # A difference this small beside its terms is rounding error.

AUTO = "auto"  # The setting that is 1 if the sizes choose each level's second equation.

MEAN_REFERENCE = "mean reference"  # The setting from which the mean is measured.

# How mu3 and `excess` move with each statistic.
SLOPES = ("slope_s2", "slope_s3", "slope_s4", "slope_p")


def within(level: int) -> Hashable:
    """The setting that is 1 if a level must use P, and 0 for the square of its variance."""
    return "within", level


def loading(level: int, inner: int) -> Hashable:
    """The setting for the part of an inner level's variance that is left in a unit's mean."""
    return "loading", level, inner


def common_outputs() -> tuple[str, ...]:
    """What every estimator gives for each level."""
    return (
        *STATISTICS,
        "positive_mu2",  # NaN unless the variance is above its rounding error.
        "s2",  # The level's sum of squares, by which the range of the values is judged.
        "raw_variance",  # The variance before what inner levels add to it is taken out.
        "null_se",  # The standard error that the variance would have if it were 0.
        "count_used",
        "mean_se",
        *WeightPattern._fields,
    )


def with_statistics(levels: Sequence[LevelOutputs]) -> list[LevelOutputs]:
    """Add `positive_mu2`, and each statistic of the table."""
    total = sum((level["mu2"] for level in levels), 0.0)
    completed = []
    for position, level in enumerate(levels):
        positive = if_positive(level["mu2"] - level["raw_variance"] * ROUNDING, level["mu2"])
        moments = level["mu2"], level["mu3"], level["mu4"], level["kappa4"]
        outer = sum((around["mu2"] for around in levels[position:]), 0.0)
        estimates = Estimates(*moments, positive, total, outer)
        statistics = {
            name: row.formula(estimates) for name, row in STATISTICS.items() if row.formula
        }
        completed.append(level | statistics | {"positive_mu2": positive})
    return completed


def _weight_pattern(members: Members) -> WeightPattern[Number]:
    """How the sampling weights of the outermost groups go with their means."""
    total, w = members.sum, members.each(members.member.weight)
    deviation = members.mean - total(w * members.mean) / total(w)
    variance = total(w * deviation**2) / total(w)
    shift = total(w**2 * deviation) / total(w**2)
    return WeightPattern(
        weight_effect=members.count * total(w**2) / total(w) ** 2,
        weight_shift=shift / root(variance),
        weight_stretch=(total(w**2 * deviation**2) / total(w**2) - shift**2) / variance,
    )


def with_design(
    levels: list[LevelOutputs], sample: Unit, censuses: list[Census], p: PerMember | None = None
) -> list[LevelOutputs]:
    """Add the statistics that need the sizes. `p` holds the groups' weights in the mean."""
    members, setting = sample.members, sample.trace.setting
    assert members is not None
    if p is None:
        p = members.each(members.member.weight)
        p = p * (1.0 / members.sum(p))
    deviation = members.others(p, total=1.0) * members.mean - members.others(p * members.mean)
    clustered = members.sum((p * deviation) ** 2) * sample.n / (sample.n - 1.0)

    variances, rows = [level["mu2"] for level in levels], censuses[0]
    pairs = zip(variances, censuses, strict=True)
    of_mean = sum((mu2 * census.squared_sizes for mu2, census in pairs), 0.0) / rows.weight**2
    total = sum(variances, 0.0)
    shared = {
        "mean": if_positive(sample.size, (sample.origin - setting(MEAN_REFERENCE)) + sample.offset),
        "mean_se": if_positive(sample.n - 1.0, root(maximum(clustered, 0.0))),
        "design_effect": if_positive(total, of_mean * rows.members / total),
    }
    for level, outputs in enumerate(levels):
        loadings: list[Number] = [setting(loading(level, inner)) for inner in range(level)]
        if level == 1:
            loadings = [censuses[1].inverse_sizes / censuses[1].weight]
        of_unit_mean = sum(
            (a * mu2 for a, mu2 in zip(loadings, variances, strict=False)), outputs["mu2"]
        )
        outputs.update(shared, reliability=if_positive(of_unit_mean, outputs["mu2"] / of_unit_mean))
        outputs.update(WeightPattern(1.0, 0.0, 1.0)._asdict())
    if not isinstance(members.member.weight, float):
        levels[-1].update(_weight_pattern(members)._asdict())
    return levels


class _Equations:
    """The equations of all levels, and the unknowns that have been solved so far."""

    def __init__(self, shares: list[Share]) -> None:
        self.shares = shares
        self.known: dict[Monomial, Number] = {}
        self.mu2: list[Number] = []
        self.s2_weights: list[list[Number]] = []  # Of each level's S2 in each estimate of mu2.

    def solve_for(self, unknown: Polynomial, difference: Polynomial, identified: Number) -> Number:
        """Solve `difference = 0`, in which only one unknown is left."""
        equation = difference.given(self.known)
        value = if_positive(identified, 0.0 - equation.constant / equation[unknown])
        self.known[unknown.monomial] = value
        return value

    def variance(self, level: int, identified: Number) -> Number:
        """Solve for mu2, and note it as a weighted sum of the levels' S2."""
        share = self.shares[level]
        mu2 = self.solve_for(cumulant(2, level), share.expected_s2 - share.s2, identified)
        self.mu2.append(mu2)
        # This mu2 is (S2 - sum of coefficients[m] * mu2[m] over inner levels m) / diagonal.
        *coefficients, diagonal = (share.expected_s2[cumulant(2, m)] for m in range(level + 1))
        through_inner = [
            sum((coefficients[m] * self.s2_weights[m][j] for m in range(j, level)), 0.0)
            for j in range(level)
        ]
        self.s2_weights.append([*(-weight / diagonal for weight in through_inner), 1.0 / diagonal])
        return mu2

    def covariance(self, outer: int, inner: int, known: dict[Monomial, Number]) -> Polynomial:
        """Of two levels' estimates of mu2."""
        terms = (
            self.shares[max(i, j)].with_s2[min(i, j)].given(known) * (a * b)
            for i, a in enumerate(self.s2_weights[outer])
            for j, b in enumerate(self.s2_weights[inner])
        )
        return sum(terms, Polynomial())

    def null_se(self, level: int) -> Number:
        """The standard error of mu2 if it is 0, and the inner levels are normal."""
        inner = [(cumulant(2, m), maximum(self.mu2[m], 0.0)) for m in range(level)]
        products = {(a * b).monomial: x * y for a, x in inner for b, y in inner}
        return root(self.covariance(level, level, products).constant) if level else 0.0

    def products(self, level: int, corrected: bool) -> None:
        """Solve for the products of this level's variance with each inner one."""
        for inner in range(level):
            bias = self.covariance(level, inner, self.known).constant if corrected else 0.0
            unknown = cumulant(2, level) * cumulant(2, inner)
            self.known[unknown.monomial] = self.mu2[level] * self.mu2[inner] - bias

    def fourth(
        self, level: int, uses_p: Number, identified: Number, misprint: Number, outermost: bool
    ) -> LevelOutputs:
        """Solve the level's 2 x 2 system, in kappa4 and the square of mu2.

        The first equation is that of S4. The second is that of P where the indicator `uses_p`
        is 1, and that of the squared estimate of mu2 where it is 0.
        """
        share, kappa4, square = self.shares[level], cumulant(4, level), cumulant(2, level) ** 2
        by_p = share.expected_p + square * misprint - share.p
        by_square = square + self.covariance(level, level, {}) - self.mu2[level] ** 2
        equations = share.expected_s4 - share.s4, by_p * uses_p + by_square * (1.0 - uses_p)
        first, second = (equation.given(self.known) for equation in equations)

        diagonal = first[kappa4] * second[square]
        determinant = diagonal - first[square] * second[kappa4]
        not_singular = exceeds((determinant / diagonal) ** 2, ROUNDING**2)
        determinant = if_positive(identified * not_singular, determinant)
        a, b = first.constant, second.constant  # Cramer's rule follows.
        found_kappa4 = (first[square] * b - second[square] * a) / determinant
        found_square = (second[kappa4] * a - first[kappa4] * b) / determinant
        self.known |= {kappa4.monomial: found_kappa4, square.monomial: found_square}

        # The test of the kurtosis is of its excess, mu4 - 3 mu2^2, less the bias of that square.
        # Under P, kappa4 differs from it when this level's spread or an inner one's is unequal.
        excess = found_kappa4 + uses_p * 3.0 * by_square.given(self.known).constant

        # How it moves with each statistic, for its variance under the null. With a single parent,
        # the two differ through inner levels alone, so it moves as kappa4 does.
        mixing = 0.0 if outermost else uses_p * 3.0
        with_first = (mixing * second[kappa4] - second[square]) / determinant
        with_second = (first[square] - mixing * first[kappa4]) / determinant
        with_mu2 = (with_second * (1.0 - uses_p) + mixing) * self.mu2[level] * -2.0
        for inner in range(level):
            product = cumulant(2, level) * cumulant(2, inner)
            moves = with_first * equations[0][product] + with_second * equations[1][product]
            with_mu2 += moves * self.mu2[inner]
        return {
            "kappa4": found_kappa4,
            "mu4": found_kappa4 + found_square * 3.0,
            "excess": excess,
            "slope_s2": with_mu2 * self.s2_weights[level][level],
            "slope_s4": -with_first,
            "slope_p": -with_second * uses_p,
        }


@dataclass(frozen=True)
class Independent:
    """The estimator for effects that are independent, and alike within a level."""

    weighting: Weighting
    printed: bool = False  # Whether the paper is followed to the letter.

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that a result needs."""
        return *common_outputs(), "within", "has_mu4", "has_pooled", "excess", "precision_gain"

    def cell_record(self, cell: Unit) -> Record:
        """See `derivation.Formulas`."""
        return cell_record(cell)

    def parent_of(self, member: Unit) -> Unit:
        """See `derivation.Formulas`."""
        return parent_of(member, self.weighting)

    def _misprint(self, level: int, count: Number) -> Number:
        """By how much the paper's a22 exceeds the true one."""
        misprinted = self.printed and self.weighting.counts_alike and level > 0
        return (count - 1.0) ** 2 * 8.0 / count if misprinted else 0.0

    def solve(self, sample: Unit, censuses: list[Census]) -> list[LevelOutputs]:
        """See `derivation.Formulas`."""
        equations, setting, levels = _Equations(sample.record.shares), sample.trace.setting, []
        for level, (share, census) in enumerate(zip(equations.shares, censuses, strict=True)):
            mu2 = equations.variance(level, census.identifies(2))
            third = cumulant(3, level)
            mu3 = equations.solve_for(third, share.expected_s3 - share.s3, census.identifies(3))

            # An indicator, as are its three parts. Under AUTO, `within` is 0.
            uses_p = setting(AUTO) * census.prefers_within + setting(within(level))
            has_mu4 = uses_p * census.identifies(4) + (1.0 - uses_p) * census.identifies_pooled
            equations.products(level, corrected=not self.printed)
            misprint, outermost = self._misprint(level, census.members), level == sample.level - 1
            fourth = equations.fourth(level, uses_p, has_mu4, misprint, outermost)
            if self.printed:
                fourth["kappa4"] = fourth["excess"] = nan
            levels.append(
                {
                    **fourth,
                    "mu2": mu2,
                    "mu3": mu3,
                    "s2": share.s2.constant,
                    "raw_variance": share.s2.constant * equations.s2_weights[level][level],
                    "null_se": equations.null_se(level),
                    "count_used": census.members,
                    "within": uses_p,
                    "has_mu4": has_mu4,
                    "has_pooled": census.identifies_pooled,
                    "slope_s3": 1.0 / share.expected_s3[third],
                }
            )
        levels = with_gains(levels, sample, censuses, self.weighting)
        return with_design(with_statistics(levels), sample, censuses, sample.record.centring)
