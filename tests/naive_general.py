"""The general estimator from its definition, in Fractions. It shares no code with the package.

Each mean and deviation is an explicit vector of weights on the latent variables.
Expectations come from one fact: for independent x with variances v and fourth
cumulants k, and symmetric A and B,

    E[x'Ax x'Bx] = sum_i k_i A_ii B_ii + sum_ij v_i v_j (A_ii B_jj + 2 A_ij B_ij)
"""

from collections import Counter, defaultdict, namedtuple
from fractions import Fraction
from itertools import count, permutations, product

Unit = namedtuple("Unit", "rows mean weights")  # A variable is (level, serial number).
ROUNDING = 0  # A coefficient up to this is zero. Only a run in floats may raise it.


def _combine(terms):
    total = defaultdict(Fraction)
    for factor, weights in terms:
        for key, weight in weights.items():
            total[key] += factor * weight
    return total


def _square(weights):
    return {(i, j): a * b for (i, a), (j, b) in product(weights.items(), repeat=2)}


def _expect_product(a, b):
    """As coefficients of ("k4", level) and of ("pi", outer level, inner level)."""
    form, traces = Counter(), [Counter(), Counter()]
    for matrix, trace in zip((a, b), traces, strict=True):
        for (i, j), value in matrix.items():
            trace[i[0]] += value * (i == j)
    for (m, s), (n, t) in product(*(trace.items() for trace in traces)):
        form["pi", min(m, n), max(m, n)] += s * t
    for (i, j), value in a.items():
        both = value * b.get((i, j), 0)
        form["pi", min(i[0], j[0]), max(i[0], j[0])] += 2 * both
        form["k4", i[0]] += both * (i == j)
    return form


def _families(panel, weighting, rows):
    """For each level and parent, each member's outer weight, deviation and deviation's weights."""
    families, serial = defaultdict(list), count()

    def visit(node, level, above):
        own = {**above, (level, next(serial)): Fraction(1)} if level >= 0 else {}
        if not isinstance(node, list):
            return Unit(next(rows), Fraction(node), own)
        members = [visit(member, level + 1, own) for member in node]
        total = sum(m.rows for m in members)
        shares = [
            Fraction(*(1, len(members)) if weighting == "group" else (m.rows, total))
            for m in members
        ]
        mean = sum(p * m.mean for p, m in zip(shares, members, strict=True))
        weights = _combine((p, m.weights) for p, m in zip(shares, members, strict=True))
        family = []
        for m in members:
            deviation = {k: w for k, w in _combine([(1, m.weights), (-1, weights)]).items() if w}
            family.append((m.rows if weighting == "anova" else 1, m.mean - mean, deviation))
        families[level + 1].append(family)
        return Unit(total, mean, weights)

    visit(panel, -1, {})
    return [families[level] for level in range(len(families))]


def _solve(form, value, known, unknowns):
    """One equation as its coefficients on `unknowns`, and its right side."""
    rest = sum(
        c * known[key] for key, c in form.items() if abs(c) > ROUNDING and key not in unknowns
    )
    return [form.get(key, 0) for key in unknowns], value - rest


def estimate(panel, weighting, fourth, rows=None):
    """mu2, mu3, mu4 and kappa4 of each level. All must be identified.

    `rows` gives each value a number of rows, as if it were a constant cell of that size.
    """
    levels = _families(panel, weighting, iter(rows) if rows else iter(lambda: 1, 0))
    known, quadratic = {}, {}
    for level, families in reversed(list(enumerate(levels))):
        members = [member for family in families for member in family]
        forms = {k: Counter() for k in (2, 3)}
        for k, form in forms.items():
            for q, _, weights in members:
                for (m, _), w in weights.items():
                    form[k, m] += q * w**k
            statistic = sum(q * d**k for q, d, _ in members)
            (slope,), right = _solve(form, statistic, known, [(k, level)])
            known[k, level] = right / slope
        # The estimate of mu2, as a quadratic form in the latent variables.
        terms = [(q, _square(weights)) for q, _, weights in members]
        terms += [(-forms[2][2, m], quadratic[m]) for m in quadratic]
        quadratic[level] = _combine((f / forms[2][2, level], matrix) for f, matrix in terms)
        for m in range(len(levels) - 1, level, -1):
            form, unknown = _expect_product(quadratic[level], quadratic[m]), ("pi", level, m)
            (slope,), right = _solve(form, known[2, level] * known[2, m], known, [unknown])
            known[unknown] = right / slope

        first = _combine((q, _expect_product(_square(w), _square(w))) for q, _, w in members)
        if fourth == "within":
            squares = [[(q, d * d, _square(w)) for q, d, w in family] for family in families]
            pairs = [pair for family in squares for pair in permutations(family, 2)]
            second = _combine((a[0] * b[0], _expect_product(a[2], b[2])) for a, b in pairs)
            value = sum(a[0] * b[0] * a[1] * b[1] for a, b in pairs)
        else:
            second, value = (
                _expect_product(quadratic[level], quadratic[level]),
                known[2, level] ** 2,
            )
        unknowns = [("k4", level), ("pi", level, level)]
        (a, b), e = _solve(first, sum(q * d**4 for q, d, _ in members), known, unknowns)
        (c, d), f = _solve(second, value, known, unknowns)
        known[unknowns[0]] = (e * d - b * f) / (a * d - b * c)
        known[unknowns[1]] = (a * f - e * c) / (a * d - b * c)
    return [
        [
            float(x)
            for x in (
                known[2, m],
                known[3, m],
                known["k4", m] + 3 * known["pi", m, m],
                known["k4", m],
            )
        ]
        for m in range(len(levels))
    ]
