"""The leave-out estimator, which asks only that a parent's members be independent draws.

With K the order, and in the words of docs/method.md:

1. A unit *qualifies* if it is a row, or has at least K members.
2. Its T_j is the average product of j distinct members' means, which is unbiased for the
   jth power of its true mean. A row's T_j is y^j, and T_0 is 1.
3. A parent with at least K qualifying members estimates their moments, from averages of
   products of T's over tuples of distinct qualifying members.
4. A level's estimate averages those parents', weighted by their qualifying members.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

from ..._compiled.compiler.members import (
    MEAN,
    Members,
    PerMember,
    Unit,
    over_distinct,
    symbol_for,
)
from ..._compiled.compiler.polynomials import Polynomial, polynomial, symbol
from ..._compiled.compiler.tracing import (
    Number,
    Trace,
    at_least,
    if_positive,
    maximum,
    only_if,
    root,
)
from ..._compiled.kernels.merging import LEAD
from ..._compiled.reduction.derivation import Census, LevelOutputs
from .equations import common_outputs, with_design, with_statistics

_CANCELLED = 1e-9  # A sum over tuples that is this small beside its terms has too few digits left.


def highest_order(level: int) -> Hashable:
    """The setting that holds a level's K."""
    return "highest order", level


class LevelSums(NamedTuple):
    """Step 4's sums, over the parents of one level that lie within a unit.

    A parent's weight is its number of qualifying members, times its sampling weight.
    """

    count_used: Number  # The qualifying members of parents that have K of them.
    weight: Number
    # The sums of the weight times a parent's estimate.
    mu2: Number
    mu3: Number
    mu4: Number
    square: Number
    raw_variance: Number  # The variance of the members' means, with their noise left in.
    null_variance: Number  # Of the sum `mu2`, if the members' true means are all the same.
    # For the correlation of means and sizes: sums of products about each parent's averages.
    means_by_means: Number = 0.0
    means_by_sizes: Number = 0.0
    sizes_by_sizes: Number = 0.0


class Record(NamedTuple):
    """What a unit hands to its parent."""

    qualifies: Number  # 1 or 0.
    corrections: dict[int, Number]  # c2, c3 and c4, which turn powers of its T1 into T2 to T4.
    levels: list[LevelSums]  # For each level inside it.
    mean_less_t1: Number = 0.0  # The two differ only under `serial_lags`.


def _qualifies(n: Number, trace: Trace, level: int) -> Number:
    """Step 1, for a unit of some level that has n members."""
    return at_least(n, trace.setting(highest_order(level)))


def _corrections(n: Number, power_sums: dict[int, Number]) -> dict[int, Number]:
    """Step 2's c2, c3 and c4, from the sums of powers of the deviations of n members."""
    pairs = n * (n - 1.0)
    triples = pairs * (n - 2.0)
    quadruples = triples * (n - 3.0)
    return {
        2: power_sums[2] / maximum(pairs, 1.0),
        3: power_sums[3] / maximum(triples, 1.0),
        4: (power_sums[2] ** 2 * 3.0 - power_sums[4] * 6.0) / maximum(quadruples, 1.0),
    }


def _unbiased_powers(members: Members, corrections: dict[int, PerMember]) -> dict[int, PerMember]:
    """Step 2: each member's T_j."""
    m, c2, c3, c4 = members.mean, corrections[2], corrections[3], corrections[4]
    return {
        0: members.each(1.0),
        1: m,
        2: m**2 - c2,
        3: m**3 - m * c2 * 3.0 + c3 * 2.0,
        4: m**4 - m**2 * c2 * 6.0 + m * c3 * 8.0 + c4,
    }


def one_parent(
    average: Callable[..., Number],
    qualifying: Number,
    order: Number,
    noise_variance: Number = 0.0,
    null_variance: Number = 0.0,
) -> LevelSums:
    """Step 3: a parent's estimates times its qualifying members, or zeros if it has under K.

    `average(j, k, ...)` is that of T_j T_k ... over tuples of distinct qualifying members. The
    factors T_0 matter under sampling weights: only if all of a moment's averages are over the
    same tuples does a shift of the outcome cancel.

    `noise_variance` is the average variance of a member's mean about its true mean, and
    `null_variance` the variance of mu2 if those true means are all the same.
    """
    mu2 = average(2, 0) - average(1, 1)
    mu3 = average(3, 0, 0) - average(2, 1, 0) * 3.0 + average(1, 1, 1) * 2.0
    mu4 = average(4, 0, 0, 0) - average(3, 1, 0, 0) * 4.0
    mu4 += average(2, 1, 1, 0) * 6.0 - average(1, 1, 1, 1) * 3.0
    square = average(2, 2, 0, 0) - average(2, 1, 1, 0) * 2.0 + average(1, 1, 1, 1)

    surplus = qualifying - order + 0.5  # Positive if at least K members qualify.

    def weighted(value: Number) -> Number:
        return only_if(surplus, qualifying * value)

    return LevelSums(
        count_used=weighted(1.0),
        weight=weighted(1.0),
        mu2=weighted(mu2),
        mu3=weighted(mu3),
        mu4=weighted(mu4),
        square=weighted(square),
        raw_variance=weighted(mu2 + noise_variance),
        null_variance=weighted(null_variance * qualifying),  # A variance takes the weight twice.
    )


def _added_up(inner: LevelSums, members: Members) -> LevelSums:
    """The members' sums for an inner level, each multiplied by its sampling weight."""
    w = members.each(members.member.weight)
    factors = {"count_used": members.each(1.0), "null_variance": w**2}
    sums = (members.each(value) * factors.get(name, w) for name, value in inner._asdict().items())
    return LevelSums(*map(members.sum, sums))


def _from_qualifying(
    members: Members, qualifies: Number, corrections: dict[int, PerMember]
) -> LevelSums:
    """Steps 2 and 3 for members that are not rows. `qualifies` is an indicator."""
    weight = members.each(members.member.weight) * members.each(qualifies)
    powers = _unbiased_powers(members, corrections)
    weights_differ = LEAD in members.slots

    def tuples(length: int) -> Number:
        """The total weight of the tuples, or NaN if rounding has taken its digits."""
        total = members.over_tuples(*[weight] * length).constant
        if not weights_differ:
            return total
        largest_term = members.sum(weight) * members.without_lead(weight).constant ** (length - 1)
        return if_positive(total - largest_term * _CANCELLED, total)

    def average(*orders: int) -> Number:
        factors = [weight * powers[j] for j in orders if j > 0 or weights_differ]
        return members.over_tuples(*factors).constant * (1.0 / tuples(len(factors)))

    noise = weight * corrections[2]  # c2 is the squared standard error of a member's mean.
    return one_parent(
        average,
        qualifying=members.sum(members.each(qualifies)),
        order=members.trace.setting(highest_order(members.member.level)),
        noise_variance=members.sum(noise) / tuples(1),
        null_variance=members.sum(noise**2) * 2.0 / tuples(2),
    )


@dataclass(frozen=True)
class LeaveOut:
    """The estimator. See `derivation.Formulas` for its methods."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The outputs that a result needs."""
        return *common_outputs(), "spread_cv"

    def cell_record(self, cell: Unit) -> Record:
        """Rows all qualify, and their T_j is the jth power of their deviation."""
        power_sums = {0: cell.size, 1: 0.0, **cell.record}

        def total(power_of_row: Polynomial) -> Polynomial:
            exponent = dict(power_of_row.monomial).get(MEAN, 0)
            return polynomial(power_sums[exponent])

        def average(*orders: int) -> Number:
            factors = [symbol(MEAN, j) for j in orders if j > 0]
            products = over_distinct(total, factors).constant
            tuples = over_distinct(total, [polynomial(1.0)] * len(factors)).constant
            return products * (1.0 / tuples)

        residual = one_parent(average, cell.size, cell.trace.setting(highest_order(0)))
        qualifies = _qualifies(cell.n, cell.trace, cell.level)
        return Record(qualifies, _corrections(cell.size, cell.record), [residual])

    def parent_of(self, member: Unit) -> Unit:
        """The parent of some members."""
        inside: Record = member.record
        members = Members(member, guide=symbol_for(inside.qualifies) * symbol_for(member.weight))
        corrections = {j: members.each(value) for j, value in inside.corrections.items()}
        this_level = _from_qualifying(members, inside.qualifies, corrections)

        # All that follows is over all members, whether they qualify or not.
        total, w, size = members.sum, members.each(member.weight), members.each(member.size)
        means = members.mean + members.each(inside.mean_less_t1)
        mean = total(w * means) / total(w)
        deviation = means - mean
        size_deviation = size - total(w * size) / total(w)
        sizes_by_sizes = total(w * size_deviation**2)
        above_rounding = sizes_by_sizes - total(w * size**2) * _CANCELLED
        this_level = this_level._replace(
            means_by_means=total(w * deviation**2),
            means_by_sizes=only_if(above_rounding, total(w * deviation * size)),
            sizes_by_sizes=only_if(above_rounding, sizes_by_sizes),
        )
        power_sums = {j: total(deviation**j) for j in (2, 3, 4)}
        levels = [*(_added_up(inner, members) for inner in inside.levels), this_level]
        qualifies = _qualifies(members.count, members.trace, member.level + 1)
        record = Record(qualifies, _corrections(members.count, power_sums), levels)
        return members.parent(mean, record)

    def solve(self, sample: Unit, censuses: list[Census]) -> list[LevelOutputs]:
        """Step 4. No level depends on another."""
        levels = []
        for level, sums in enumerate(sample.record.levels):
            order = sample.trace.setting(highest_order(level))
            weight = if_positive(sums.count_used, sums.weight)
            mu2 = sums.mu2 / weight
            mu3 = if_positive(at_least(order, 3), sums.mu3 / weight)
            mu4 = if_positive(at_least(order, 4), sums.mu4 / weight)
            square = if_positive(at_least(order, 4), sums.square / weight)
            squared_cv = if_positive(mu2, square / mu2**2 - 1.0)
            scales = sample.trace.value(sums.means_by_means * sums.sizes_by_sizes)
            levels.append(
                {
                    "mu2": mu2,
                    "mu3": mu3,
                    "mu4": mu4,
                    "kappa4": mu4 - square * 3.0,
                    "s2": sums.raw_variance,
                    "raw_variance": sums.raw_variance / weight,
                    "null_se": root(sums.null_variance) / weight,
                    "count_used": sums.count_used,
                    "spread_cv": root(maximum(squared_cv, 0.0)),
                    "size_correlation": if_positive(scales, sums.means_by_sizes / root(scales)),
                }
            )
        return with_design(with_statistics(levels), sample, censuses)
