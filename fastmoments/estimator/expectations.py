"""Each level's statistics and their exact expectations, as in docs/method.md.

Inside the estimator, levels count outward: 0 is the residual. A unit's *record*
maps names to polynomials in the unknown moments of the levels inside it:

    variance, third, fourth    cumulants of the unit's mean, without its own effect
    link m                     Cov(its mean squared, its share of level m's S2)
    S2 m, S3 m, S4 m, P m      its share of level m's statistics
    E S2 m, ...                their expectations
    Cov m j                    the covariance of its shares of S2 at levels m >= j
    members m                  how many members of level m it holds
    parents m k                how many of their parents have k members or more
"""

from .members import UNKNOWN, Members, PerMember, each
from .polynomials import Polynomial, Term, polynomial, symbol
from .tracing import Number, exceeds

Record = dict[str, Polynomial]


def cumulant(order: int, level: int) -> Polynomial:
    """A level's unknown cumulant: mu2, mu3 or kappa4."""
    return symbol(f"{UNKNOWN}{order} {level}")


def cell_record() -> Record:
    """A cell's record, in terms of its size and central sums.

    This is `parent_record` in closed form, for N members of one observation each.
    """
    n, inverse = symbol("N"), symbol("N", -1)
    mu2, mu3, kappa4 = (cumulant(order, 0) for order in (2, 3, 4))
    free = n - 1
    expected_s4 = kappa4 * free * (n**2 - n * 3 + 3) * inverse**2 + mu2**2 * 3 * free**2 * inverse
    variance_s2 = kappa4 * free**2 * inverse + mu2**2 * 2 * free
    return {
        "variance": mu2 * inverse,
        "third": mu3 * inverse**2,
        "fourth": kappa4 * inverse**3,
        "link 0": kappa4 * free * inverse**2,
        "S2 0": symbol("M2"),
        "S3 0": symbol("M3"),
        "S4 0": symbol("M4"),
        "P 0": symbol("M2", 2) - symbol("M4"),
        "E S2 0": mu2 * free,
        "E S3 0": mu3 * free * (n - 2) * inverse,
        "E S4 0": expected_s4,
        "E P 0": (mu2 * free) ** 2 + variance_s2 - expected_s4,
        "Cov 0 0": variance_s2,
        "members 0": n,
        "parents 0 1": polynomial(1.0),
        **{f"parents 0 {k}": symbol(f"N>={k}") for k in (2, 3, 4)},
    }


def parent_record(
    members: Members, member: Record, level: int, weighting: str
) -> tuple[Record, Number]:
    """The record of a parent whose members are at `level`, and its mean less the origin."""
    total, others = members.total, members.others
    weight = each(1.0 if weighting == "group" else symbol("N"))
    p = weight * (1.0 / total(weight).constant)
    q = each(symbol("N") if weighting == "anova" else 1.0)
    r = members.complement(p)

    # A member's deviation is r times its own mean, less p times each other member's.
    x = members.mean
    d = r * x - others(p * x)
    v = each(member["variance"] + cumulant(2, level))
    t = each(member["third"] + cumulant(3, level))
    k = each(member["fourth"] + cumulant(4, level))
    spread_of_others = others(p**2 * v)
    variance_d = r**2 * v + spread_of_others

    def loading(power: int, outer: PerMember) -> PerMember:
        """The weight of a member's cumulant in the sum of `outer * d**power`."""
        return outer * r**power + others(outer) * (p * -1.0) ** power

    def expected_fourth(outer: PerMember) -> Polynomial:
        return total(loading(4, outer) * k + outer * variance_d**2 * 3)

    # S2 is a quadratic form in the means: g on the diagonal, u p' + p u' off it.
    g = loading(2, q)
    u = p * (total(q) * 0.5) - q
    off_diagonal = total(u**2 * v * spread_of_others + u * p * v * others(u * p * v)) * 2
    variance_s2 = total(g**2 * (k + v**2 * 2)) + off_diagonal * 2
    expected_s2, s2 = total(g * v), total(q * d**2)
    count = total(1.0).constant

    own: dict[str, Term] = {
        "variance": total(p**2 * v),
        "third": total(p**3 * t),
        "fourth": total(p**4 * k),
        f"link {level}": total(p**2 * g * k + q * (p * r * v - spread_of_others) ** 2 * 2),
        f"S2 {level}": s2,
        f"S3 {level}": total(q * d**3),
        f"S4 {level}": total(q * d**4),
        f"P {level}": s2**2 - total(q**2 * d**4),
        f"E S2 {level}": expected_s2,
        f"E S3 {level}": total(loading(3, q) * t),
        f"E S4 {level}": expected_fourth(q),
        f"E P {level}": expected_s2**2 + variance_s2 - expected_fourth(q**2),
        f"Cov {level} {level}": variance_s2,
        f"members {level}": count,
        **{f"parents {level} {size}": exceeds(count, size - 0.5) for size in (1, 2, 3, 4)},
    }
    for inner in range(level):
        own[f"link {inner}"] = total(p**2 * member[f"link {inner}"])
        own[f"Cov {level} {inner}"] = total(g * member[f"link {inner}"])
    # All else that the members hold is a share of an inner level's sums, and just adds up.
    record = {name: total(value) for name, value in member.items() if name not in own}
    record.update({name: polynomial(value) for name, value in own.items()})
    return record, total(p * x).constant
