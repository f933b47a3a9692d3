"""The estimators of Ben-Moshe and Genesove's paper, in plain NumPy, to be read beside it.

The engine's compiled kernel sums the powers of each innermost group's values. The rest follows
the paper's order and letters. Where the paper sums over pairs of groups, which takes O(n²) steps,
a comment gives that definition, and the code its O(n) closed form. CORRECTION marks the two places
where we differ from the paper, for the reasons in docs/method.md.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ._base.arrays import Floats, Ints, aligned
from ._base.errors import InputError
from ._compiled.kernels import cell_sums as cell
from ._compiled.reduction.sums import as_bounds
from ._data.sources.csr import offset_arrays, outcome_array, refuse_bad_rows
from ._options.checks import check_choice

__all__ = ["System", "ThreeLevel", "TwoLevel", "three_level", "two_level"]

Averaging = Literal["group", "observation"]


class System(NamedTuple):
    """Two equations in a level's mu4 and the square of its mu2. Each d is a deviation from a mean.

    a11 mu4 + a12 mu2² + t4  = E[the sum of d⁴]
    a21 mu4 + a22 mu2² + t22 = E[the sum of d² d'² over pairs]
    """

    a11: float
    a12: float
    a21: float
    a22: float
    t4: float = 0.0  # What v adds to the sums between groups. Nothing is added to those within.
    t22: float = 0.0

    def solve(self, fourth_powers: float, pair_products: float) -> tuple[float, float]:
        """mu4 and the square of mu2, with the observed sums in place of their expectations."""
        first, second = fourth_powers - self.t4, pair_products - self.t22
        determinant = self.a11 * self.a22 - self.a12 * self.a21
        mu4 = (self.a22 * first - self.a12 * second) / determinant
        return mu4, (self.a11 * second - self.a21 * first) / determinant


@dataclass(frozen=True)
class TwoLevel:
    """The central moments of u and v in y = u + v, and the systems that gave mu4v and mu4u."""

    mu2u: float
    mu3u: float
    mu4u: float
    mu2v: float
    mu3v: float
    mu4v: float
    within: System
    between: System


@dataclass(frozen=True)
class ThreeLevel:
    """The central moments of u, v and w in y = u + v + w."""

    mu2u: float
    mu3u: float
    mu2v: float
    mu3v: float
    mu2w: float
    mu3w: float


@np.errstate(all="ignore")
def two_level(
    y: Any, offsets: Any, averaging: Averaging = "group", as_printed: bool = False
) -> TwoLevel:
    """Section 2: y[i, j] = u[i] + v[i, j], in n groups of J[i] rows.

    Group i is `y[offsets[i]:offsets[i + 1]]`. A NaN in `y` is a missing row. A moment that the
    sizes do not identify is NaN. `as_printed` leaves out both corrections, which biases mu4u.

    >>> found = two_level([1, 2, 6, 4, 5, 9, 7, 8, 12], [0, 3, 6, 9])
    >>> round(found.mu2u, 3), found.mu2v, found.mu4u
    (6.667, 7.0, nan)
    """
    check_choice("averaging", averaging, get_args(Averaging))
    J, means, central, _ = _innermost_groups(y, offsets, levels=2)
    n, N = np.float64(len(J)), J.sum()

    mu2v, mu3v = _within_groups(J, central)
    within = _within_system(J)
    # The sum over j < j' of d[j]² d[j']² in one group is ((Σ d²)² - Σ d⁴) / 2.
    solved = within.solve(central[4].sum(), (central[2] ** 2 - central[4]).sum() / 2)
    mu4v, mu2v_squared = (_if_identified(4, J, estimate) for estimate in solved)

    # p is each group's weight in the overall mean. E[Σ d²] = alpha mu2u + beta mu2v.
    p = np.ones_like(J) / n if averaging == "group" else J / N
    d = means - (p * means).sum()
    if averaging == "group":
        alpha, beta = n - 1, (n - 1) / n * (1 / J).sum()
        mu3u = n / ((n - 1) * (n - 2)) * (d**2 * d).sum() - mu3v / n * (1 / J**2).sum()
    else:
        alpha, beta = (1 - 2 * p + (p**2).sum()).sum(), (1 / J - 1 / N).sum()
        of_u = (1 - 3 * p + 3 * p**2 - (p**3).sum()).sum()
        mu3u = ((d**2 * d).sum() - mu3v * ((N - J) * (N - 2 * J) / (N * J) ** 2).sum()) / of_u
    mu2u = _if_identified(2, n, ((d**2).sum() - beta * mu2v) / alpha)

    product = mu2u * mu2v
    if not as_printed:
        # CORRECTION 2. T4 and T22 need mu2u mu2v. The two estimates are correlated, so their
        # product is biased by their covariance, which we estimate and subtract.
        df, kappa4v = N - n, mu4v - 3 * mu2v_squared
        with_squares = kappa4v * ((J - 1) / J**2 * (1 - 2 * p + n * p**2)).sum() / df
        variance_of_mu2v = kappa4v * ((J - 1) ** 2 / J).sum() / df**2 + 2 * mu2v_squared / df
        product -= (with_squares - beta * variance_of_mu2v) / alpha
    if averaging == "group":
        between = _group_system(J, product, mu4v, mu2v_squared, as_printed)
    else:
        between = _observation_system(J, product, mu4v, mu2v_squared)
    mu4u, _ = between.solve(((d**2) ** 2).sum(), _over_pairs(d**2, d**2))

    of_groups = mu2u, _if_identified(3, n, mu3u), _if_identified(4, n, mu4u)
    systems = (System(*map(float, system)) for system in (within, between))
    return TwoLevel(*of_groups, mu2v, mu3v, mu4v, *systems)


def _within_groups(J: Floats, central: dict[int, Floats]) -> tuple[float, float]:
    """mu2v and mu3v. With K in place of J, they are mu2w and mu3w of section 3."""
    mu2 = central[2].sum() / (J - 1).sum()
    mu3 = central[3].sum() / ((J - 1) * (J - 2) / J).sum()
    return _if_identified(2, J, mu2), _if_identified(3, J, mu3)


def _within_system(J: Floats) -> System:
    """Appendix B, the coefficients marked v."""
    return System(
        a11=((J - 1) * (J**2 - 3 * J + 3) / J**2).sum(),
        a12=3 * ((J - 1) * (2 * J - 3) / J**2).sum(),
        a21=((J - 1) * (2 * J - 3) / J**2).sum() / 2,
        a22=((J - 1) * (J**3 - 2 * J**2 - 3 * J + 9) / J**2).sum() / 2,
    )


def _group_system(
    J: Floats, product: float, mu4v: float, mu2v_squared: float, as_printed: bool
) -> System:
    """Appendix B, the coefficients marked g. `product` is the estimate of mu2u mu2v."""
    n = np.float64(len(J))
    H1, H2, H3 = (1 / J).sum(), (1 / J**2).sum(), (1 / J**3).sum()
    a11 = (n - 1) * (n**2 - 3 * n + 3) / n**2
    a21 = (n - 1) * (2 * n - 3) / n**2
    cubic = n**3 - 2 * n**2 - 3 * n + 9
    # CORRECTION 1. The paper misprints the cubic in a22, although it has it right in T22.
    a22 = (n - 1) * (n**3 + 6 * n**2 - 11 * n + 9 if as_printed else cubic) / n**2
    t4 = (
        6 * product * (n - 1) ** 2 / n**2 * H1
        + mu4v * a11 / n * H3
        + 3 * mu2v_squared * ((n - 2) ** 2 / n**2 * H2 + (2 * n - 3) / n**3 * H1**2 - a11 / n * H3)
    )
    t22 = (
        2 * product * (n - 1) * ((n - 1) ** 2 + 2) / n**2 * H1
        + mu4v * a21 / n * H3
        + mu2v_squared * (cubic / n**3 * H1**2 + (n - 2) * (6 - n) / n**2 * H2 - 3 * a21 / n * H3)
    )
    return System(a11, 3 * a21, a21, a22, t4, t22)


def _observation_system(J: Floats, product: float, mu4v: float, mu2v_squared: float) -> System:
    """Appendix B, the coefficients marked o, with p = J / N."""
    n, N = np.float64(len(J)), J.sum()
    p = J / N
    P2, P4 = (p**2).sum(), (p**4).sum()
    # The coefficients of mu2u and mu2v in each group's E[d²], and of mu4u and mu4v in its E[d⁴].
    u2, v2 = 1 - 2 * p + P2, 1 / J - 1 / N
    u4, v4 = (1 - p) ** 4 + (P4 - p**4), J * v2**4 + (N - J) / N**4
    a11, a12 = u4.sum(), 3 * (u2**2 - u4).sum()
    t4 = 6 * product * (u2 * v2).sum() + mu4v * v4.sum() + 3 * mu2v_squared * (v2**2 - v4).sum()

    # The other sums run over the n (n - 1) pairs i ≠ i', and a group lies in 2 (n - 1) of them.
    pairs, with_each = n * (n - 1), 2 * (n - 1)
    # Σ [p[i]² (1 - p[i])² + p[i']² (1 - p[i'])² + P4 - p[i]⁴ - p[i']⁴]
    a21 = with_each * (p**2 * (1 - p) ** 2 - p**4).sum() + pairs * P4
    # Σ c and Σ c², where c = P2 - p[i] - p[i'] = h[i] + h[i']
    h = P2 / 2 - p
    c, c_squared = with_each * h.sum(), with_each * (h**2).sum() + 2 * _over_pairs(h, h)
    # Σ [u2[i] u2[i'] + 2 c²] - 3 a21
    a22 = _over_pairs(u2, u2) + 2 * c_squared - 3 * a21
    # Σ [(N - J[i])² / J[i] + (N - J[i'])² / J[i'] + N - J[i] - J[i']] / N⁴
    v22 = (with_each * ((N - J) ** 2 / J - J).sum() + pairs * N) / N**4
    t22 = (
        product * (2 * _over_pairs(u2, v2) - 4 / N * c)  # Σ [u2[i] v2[i'] + u2[i'] v2[i] - 4 c / N]
        + mu4v * v22
        + mu2v_squared * (_over_pairs(v2, v2) + 2 * pairs / N**2 - 3 * v22)
    )
    return System(a11, a12, a21, a22, t4, t22)


def _over_pairs(a: Floats, b: Floats) -> float:
    """The sum over i ≠ i' of a[i] b[i'], which is the product of the sums less its diagonal."""
    return a.sum() * b.sum() - (a * b).sum()


@np.errstate(all="ignore")
def three_level(y: Any, offsets: Any, averaging: Averaging = "group") -> ThreeLevel:
    """Section 3: y[i, j, k] = u[i] + v[i, j] + w[i, j, k], in n groups of J[i] subgroups of K rows.

    `offsets` holds two arrays: the groups' bounds among the subgroups, and the subgroups' among
    the rows. See `two_level` for NaN.
    """
    check_choice("averaging", averaging, get_args(Averaging))
    K, means, central, i = _innermost_groups(y, offsets, levels=3)

    def over_j(values: Floats) -> Floats:
        return np.asarray(np.bincount(i, values), np.float64)

    J, Ki = over_j(np.ones_like(K)), over_j(K)
    n, N = np.float64(len(J)), K.sum()
    mu2w, mu3w = _within_groups(K, central)

    # The weights of a subgroup in its group's mean, and of a group in the overall mean.
    q, p = (1 / J[i], np.ones_like(J) / n) if averaging == "group" else (K / Ki[i], Ki / N)
    group_means = over_j(q * means)
    e, d = means - group_means[i], group_means - (p * group_means).sum()
    e2, e3, d2, d3 = (e**2).sum(), (e**2 * e).sum(), (d**2).sum(), (d**2 * d).sum()

    if averaging == "group":
        H1, H2, third = over_j(1 / K), over_j(1 / K**2), (J - 1) * (J - 2) / J
        mu2v = _if_identified(2, J, (e2 - mu2w * ((J - 1) / J * H1).sum()) / (J - 1).sum())
        mu3v = _if_identified(3, J, (e3 - mu3w * (third / J * H2).sum()) / third.sum())
        mu2u = d2 / (n - 1) - mu2v / n * (1 / J).sum() - mu2w / n * (H1 / J**2).sum()
        mu3u = n / ((n - 1) * (n - 2)) * d3 - (mu3v / J**2 + mu3w * H2 / J**3).sum() / n
    else:
        Q2, Q3 = over_j(q**2), over_j(q**3)
        e2 -= mu2w * (1 / K - 1 / Ki[i]).sum()
        e3 -= mu3w * ((1 - q) * (1 - 2 * q) / K**2).sum()
        mu2v = _if_identified(2, J, e2 / (1 - 2 * q + Q2[i]).sum())
        mu3v = _if_identified(3, J, e3 / (1 - 3 * q + 3 * q**2 - Q3[i]).sum())
        # The sum over i and over i' ≠ i of p[i']ᵏ Qk[i'] counts each group n - 1 times.
        d2 -= mu2v * (((1 - p) ** 2 + (n - 1) * p**2) * Q2).sum() + mu2w * (1 / Ki - 1 / N).sum()
        d3 -= mu3v * (((1 - p) ** 3 - (n - 1) * p**3) * Q3).sum()
        d3 -= mu3w * ((1 - p) * (1 - 2 * p) / Ki**2).sum()
        mu2u = d2 / (1 - 2 * p + (p**2).sum()).sum()
        mu3u = d3 / (1 - 3 * p + 3 * p**2 - (p**3).sum()).sum()
    of_groups = _if_identified(2, n, mu2u), _if_identified(3, n, mu3u)
    return ThreeLevel(*of_groups, mu2v, mu3v, mu2w, mu3w)


def _if_identified(order: int, sizes: Floats | float, estimate: float) -> float:
    """A moment needs some set with at least `order` members. Without one, its formula is 0 / 0.

    That is decided from the sizes, since rounding can leave a tiny number in place of either 0.
    """
    return float(estimate) if np.max(sizes, initial=0) >= order else np.nan


def _innermost_groups(
    y: Any, offsets: Any, levels: int
) -> tuple[Floats, Floats, dict[int, Floats], Ints]:
    """The size, mean and central power sums of each that has rows, and its outer group's number."""
    values = outcome_array(y)
    arrays = offset_arrays(offsets, len(values))
    if len(arrays) != levels - 1:
        raise InputError(
            "two_level takes one array of offsets, and three_level takes a list of two, "
            f"outermost first. There are {len(arrays)}."
        )
    cells = aligned((len(arrays[-1]) - 1, cell.FIELDS))
    if cell.sum_cells(values, as_bounds(arrays[-1]), cells) == cell.REFUSED:
        refuse_bad_rows(values, arrays)
    kept = np.flatnonzero(cells[:, cell.COUNT])
    fields = cell.COUNT, cell.CENTRE, cell.SUM1, cell.SUM2, cell.SUM3, cell.SUM4
    size, centre, s1, s2, s3, s4 = (cells[kept, field] for field in fields)
    # Means are measured from the first centre, so that a large constant in y costs no digits.
    m = s1 / size
    means = (centre - centre[:1]) + m
    spread = max(np.abs(means).max(initial=0), np.sqrt(s2.max(initial=0)))
    if spread and not 1e-70 < spread < 1e70:
        raise InputError("The fourth powers of y do not fit in float64. Rescale it.")
    # The kernel sums the powers of y - centre. The binomial theorem moves them to the mean.
    central = {
        2: s2 - m * s1,
        3: s3 - m * (3 * s2 - 2 * m * s1),
        4: s4 - m * (4 * s3 - m * (6 * s2 - 3 * m * s1)),
    }
    outer = np.zeros(0, np.int64)
    if levels == 3:  # Groups without rows get no number.
        outer = np.unique(as_bounds(arrays[0]).searchsorted(kept, "right"), return_inverse=True)[1]
    return size, means, central, outer
