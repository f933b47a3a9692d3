"""A window's unbiased joint cumulants of a and b, from the sums of their powers.

Each is an average < > over tuples of distinct persons 1 to 4, where a12 is person 1's a less person
2's. A window's sums are those of `TERMS` times the weight w. Under sampling weights the same follow
with w², and then the sums of 1, w³ and w⁴.
"""

from math import nan

from ..._base.arrays import Floats
from ..._compiled.kernels.compiling import helper

TERMS = "", "a", "b", "ab", "aa", "bb", "aab", "abb", "aaa", "aaab", "aabb"  # Products of a and b.
ONE, A, B, AB, AA, BB, AAB, ABB, AAA, AAAB, AABB, SQUARED = range(len(TERMS) + 1)
PERSONS, CUBES, FOURTHS, WEIGHTED_SUMS = range(2 * SQUARED, 2 * SQUARED + 4)
CANCELLED = 1e-10  # A sum over tuples that is this small beside its terms has too few digits left.


@helper
def _centred(sums: Floats, at: int, i: int, mean_a: float, mean_b: float) -> tuple[float, ...]:
    """The sums of `TERMS` in column i from row `at` on, with a and b less some means."""
    w, a, b, ab = sums[at, i], sums[at + A, i], sums[at + B, i], sums[at + AB, i]
    aa, bb, aab, abb = sums[at + AA, i], sums[at + BB, i], sums[at + AAB, i], sums[at + ABB, i]
    aaa, aaab, aabb = sums[at + AAA, i], sums[at + AAAB, i], sums[at + AABB, i]
    # As in Horner's scheme, each round moves one more factor of every product.
    aaa, aaab, aabb = aaa - mean_a * aa, aaab - mean_a * aab, aabb - mean_a * abb
    aa, aab, abb = aa - mean_a * a, aab - mean_a * ab, abb - mean_a * bb
    a, ab = a - mean_a * w, ab - mean_a * b
    aaa, aaab, aabb = aaa - mean_a * aa, aaab - mean_a * aab, aabb - mean_a * abb
    aa, aab = aa - mean_a * a, aab - mean_a * ab
    aaa, aaab = aaa - mean_a * aa, aaab - mean_a * aab
    bb, abb, aabb = bb - mean_b * b, abb - mean_b * ab, aabb - mean_b * aab
    b, ab, aab, aaab = b - mean_b * w, ab - mean_b * a, aab - mean_b * aa, aaab - mean_b * aaa
    bb, abb, aabb = bb - mean_b * b, abb - mean_b * ab, aabb - mean_b * aab
    return w, a, b, ab, aa, bb, aab, abb, aaa, aaab, aabb


@helper
def _per_tuple(tuples: float, largest_term: float) -> float:
    return 1.0 / tuples if tuples > largest_term * CANCELLED else nan


@helper
def cumulants(sums: Floats, i: int, weighted: bool) -> tuple[float, float, float, float]:
    """From column i of some sums: mu2, mu3, kappa4, and the squared variance.

    Each is a sum over all tuples, less the tuples in which a person recurs. Those count by w², and
    the names of the sums with w² end in 2. Without weights, they equal the plain sums.
    """
    per_weight = 1.0 / sums[ONE, i]
    means = sums[A, i] * per_weight, sums[B, i] * per_weight
    w, _, _, ab, aa, _, aab, _, _, aaab, _ = _centred(sums, 0, i, means[0], means[1])
    squared = _centred(sums, SQUARED if weighted else 0, i, means[0], means[1])
    w2, a2, b2, ab2, aa2, bb2, aab2, abb2, aaa2, aaab2, aabb2 = squared
    ww, (w3, w4) = w * w, (sums[CUBES, i], sums[FOURTHS, i]) if weighted else (w, w)
    pairs, triples = ww - w2, w * (ww - 3.0 * w2) + 2.0 * w3
    quadruples = ww * (ww - 6.0 * w2) + 3.0 * w2 * w2 + 8.0 * w * w3 - 6.0 * w4
    per_pair, per_quadruple = _per_tuple(pairs, ww), _per_tuple(quadruples, ww * ww)

    mu2 = w * ab * per_pair  # <a12 b12> / 2
    mu3 = pairs * aab + aa * b2 + 2.0 * ab * a2 + w * aab2  # <a12 a13 b12>, times the triples
    cubic = (w * aaab + 3.0 * aa * ab) * per_pair  # <a12³ b12> / 2
    mixed = pairs * (aa * ab - aaab2) - w * (aa * ab2 + ab * aa2)  # <a12² a34 b34> / 4, likewise
    mixed += 3.0 * (aa2 * ab2 - aab2 * a2) - aaa2 * b2
    square = pairs * (ab * ab - aabb2) + aa2 * bb2  # <a12 b12 a34 b34> / 4, likewise
    square += 2.0 * (ab2 * (ab2 - w * ab) - aab2 * b2 - abb2 * a2)
    kappa4 = cubic - 6.0 * mixed * per_quadruple
    return mu2, mu3 * _per_tuple(triples, ww * w), kappa4, square * per_quadruple
