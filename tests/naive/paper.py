"""Ben-Moshe and Genesove's formulas as printed, in Fractions, with their sums over pairs.

It shares no code with the package. The letters are the paper's.
"""

from collections import Counter
from fractions import Fraction
from itertools import combinations, permutations


def _mean(values):
    return sum(map(Fraction, values)) / len(values)


def _invert(a11, a12, a21, a22, first, second):
    determinant = a11 * a22 - a12 * a21
    return (a22 * first - a12 * second) / determinant, (a11 * second - a21 * first) / determinant


def _within(cells):
    """mu2, mu3, mu4 and the square of mu2. Equal values are counted, so long cells are quick."""
    Js, sums, pairs = [Fraction(len(cell)) for cell in cells], Counter(), 0
    for cell in cells:
        tally = Counter(cell)
        mean = sum(Fraction(y) * times for y, times in tally.items()) / len(cell)
        counted = [(Fraction(y) - mean, times) for y, times in tally.items()]
        for k in (2, 3, 4):
            sums[k] += sum(times * d**k for d, times in counted)
        pairs += sum(s * t * a**2 * b**2 for (a, s), (b, t) in combinations(counted, 2))
        pairs += sum(s * (s - 1) // 2 * a**4 for a, s in counted)
    a11 = sum((J - 1) * (J**2 - 3 * J + 3) / J**2 for J in Js)
    a21 = sum((J - 1) * (2 * J - 3) / J**2 for J in Js) / 2
    a22 = sum((J - 1) * (J**3 - 2 * J**2 - 3 * J + 9) / J**2 for J in Js) / 2
    mu2, mu3 = sums[2] / sum(J - 1 for J in Js), sums[3] / sum((J - 1) * (J - 2) / J for J in Js)
    return mu2, mu3, *_invert(a11, 6 * a21, a21, a22, sums[4], pairs)


def _group_system(Js, uv, v4, v22, mended):
    n, (H1, H2, H3) = Fraction(len(Js)), (sum(J**-k for J in Js) for k in (1, 2, 3))
    a11, a21 = (n - 1) * (n**2 - 3 * n + 3) / n**2, (n - 1) * (2 * n - 3) / n**2
    cubic = n**3 - 2 * n**2 - 3 * n + 9
    a22 = (n - 1) * (cubic if mended else n**3 + 6 * n**2 - 11 * n + 9) / n**2
    T4 = 6 * uv * (n - 1) ** 2 / n**2 * H1 + v4 * a11 / n * H3
    T4 += 3 * v22 * ((n - 2) ** 2 / n**2 * H2 + (2 * n - 3) / n**3 * H1**2 - a11 / n * H3)
    T22 = 2 * uv * (n - 1) * ((n - 1) ** 2 + 2) / n**2 * H1 + v4 * a21 / n * H3
    T22 += v22 * (cubic / n**3 * H1**2 + (n - 2) * (6 - n) / n**2 * H2 - 3 * a21 / n * H3)
    return (a11, 3 * a21, a21, a22), T4, T22


def _observation_system(Js, uv, v4, v22):
    N = sum(Js)
    Q2, Q4 = (sum((J / N) ** k for J in Js) for k in (2, 4))
    a11 = a12 = a21 = a22 = T4 = T22 = 0
    for J in Js:
        u, v = 1 - 2 * J / N + Q2, 1 / J - 1 / N
        u4, loading = (1 - J / N) ** 4 + Q4 - (J / N) ** 4, J * v**4 + (N - J) / N**4
        a11, a12 = a11 + u4, a12 + 3 * (u**2 - u4)
        T4 += 6 * uv * u * v + v4 * loading + 3 * v22 * (v**2 - loading)
    for J, K in permutations(Js, 2):
        (uJ, vJ), (uK, vK) = ((1 - 2 * M / N + Q2, 1 / M - 1 / N) for M in (J, K))
        shared = Q2 - (J + K) / N
        u4 = Q4 + sum((M / N) ** 2 * (1 - M / N) ** 2 - (M / N) ** 4 for M in (J, K))
        loading = ((N - J) ** 2 / J + (N - K) ** 2 / K + N - J - K) / N**4
        a21, a22 = a21 + u4, a22 + uJ * uK + 2 * shared**2 - 3 * u4
        T22 += uv * (uJ * vK + uK * vJ - 4 / N * shared) + v4 * loading
        T22 += v22 * (vJ * vK + 2 / N**2 - 3 * loading)
    return (a11, a12, a21, a22), T4, T22


def _observation_sums(Js):
    """The coefficients of mu2 and mu3 of the members, then of the rows, in one parent."""
    N = sum(Js)
    Q2, Q3 = (sum((J / N) ** k for J in Js) for k in (2, 3))
    return (
        sum(1 - 2 * J / N + Q2 for J in Js),
        sum(1 - 3 * J / N + 3 * J**2 / N**2 - Q3 for J in Js),
        sum(1 / J - 1 / N for J in Js),
        sum((N - J) * (N - 2 * J) / (N * J) ** 2 for J in Js),
    )


def _group_sums(Js):
    n = Fraction(len(Js))
    second, third = n - 1, (n - 1) * (n - 2) / n
    return second, third, second / n * sum(1 / J for J in Js), third / n * sum(J**-2 for J in Js)


def _deviations(means, Js, weighting):
    ps = [Fraction(1, len(Js)) if weighting == "group" else J / sum(Js) for J in Js]
    centre = sum(p * mean for p, mean in zip(ps, means, strict=True))
    return [mean - centre for mean in means], centre, ps


def two_levels(groups, weighting, mended):
    """mu2, mu3 and mu4 of u, then of v. `mended` applies the two repairs of docs/method.md."""
    Js, n = [Fraction(len(group)) for group in groups], len(groups)
    v2, v3, v4, v22 = _within(groups)
    ds, _, ps = _deviations(list(map(_mean, groups)), Js, weighting)
    alpha, alpha3, beta, beta3 = (_group_sums if weighting == "group" else _observation_sums)(Js)
    u2 = (sum(d**2 for d in ds) - beta * v2) / alpha
    u3 = (sum(d**3 for d in ds) - beta3 * v3) / alpha3
    uv = u2 * v2
    if mended:
        k4, df = v4 - 3 * v22, sum(Js) - n
        link = sum((J - 1) / J**2 * (1 - 2 * p + n * p**2) for J, p in zip(Js, ps, strict=True))
        noise = k4 * sum((J - 1) ** 2 / J for J in Js) / df**2 + 2 * v22 / df
        uv -= (k4 * link / df - beta * noise) / alpha
    if weighting == "group":
        a, T4, T22 = _group_system(Js, uv, v4, v22, mended)
    else:
        a, T4, T22 = _observation_system(Js, uv, v4, v22)
    pairs = sum(d**2 * e**2 for d, e in permutations(ds, 2))
    u4, _ = _invert(*a, sum(d**4 for d in ds) - T4, pairs - T22)
    return [[float(x) for x in level] for level in ((u2, u3, u4), (v2, v3, v4))]


def three_levels(groups, weighting):
    """mu2 and mu3 of u, v and w."""
    sums = _group_sums if weighting == "group" else _observation_sums
    Ks = [[Fraction(len(cell)) for cell in group] for group in groups]
    totals, n = list(map(sum, Ks)), len(groups)
    N, w = sum(totals), _within([cell for group in groups for cell in group])[:2]
    inner = [
        _deviations(list(map(_mean, g)), K, weighting) for g, K in zip(groups, Ks, strict=True)
    ]
    middle = [sum(column) for column in zip(*map(sums, Ks), strict=True)]
    ds, _, _ = _deviations([centre for _, centre, _ in inner], totals, weighting)
    u, v, outer = [], [], sums(totals)
    for i, k in enumerate((2, 3)):
        statistic = sum(d**k for own, _, _ in inner for d in own)
        v.append((statistic - w[i] * middle[2 + i]) / middle[i])
        if weighting == "group":
            of_v = outer[i] / n * sum(Fraction(len(K)) ** (1 - k) for K in Ks)
            of_w = outer[i] / n * sum(sum(x ** (1 - k) for x in K) / len(K) ** k for K in Ks)
        else:
            powers = [sum(x**k for x in K) for K in Ks]
            of_v = sum(
                (1 - K / N) ** k * own / K**k + (-1 / N) ** k * (sum(powers) - own)
                for K, own in zip(totals, powers, strict=True)
            )
            of_w = outer[2 + i]
        u.append((sum(d**k for d in ds) - v[i] * of_v - w[i] * of_w) / outer[i])
    return [[float(x) for x in level] for level in (u, v, w)]
