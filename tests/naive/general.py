"""The general estimator from its definition, in Fractions. It shares no code with the package.

Each mean and deviation is an explicit vector of weights on the latent variables.
Expectations come from one fact: for independent x with variances v and fourth
cumulants k, and symmetric A and B,

    E[x'Ax x'Bx] = sum_i k_i A_ii B_ii + sum_ij v_i v_j (A_ii B_jj + 2 A_ij B_ij)
"""

from collections import Counter, defaultdict, namedtuple
from fractions import Fraction
from itertools import count, permutations, product

# A variable is (level, serial number). `assumed` is the V of precision weights.
Unit = namedtuple("Unit", "rows mean weights assumed")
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


RULES = {  # A member's centring weight, outer weight and scale.
    "group": lambda m: (1, 1, 1),
    "observation": lambda m: (m.rows, 1, 1),
    "anova": lambda m: (m.rows, m.rows, 1),
    "precision": lambda m: (1 / m.assumed, 1, 1 / m.assumed),
}


def _families(panel, rule, rows, variances, sampling):
    """For each level and parent: its W, and each member's q, scaled deviation and their weights."""
    families, serial = defaultdict(list), count()

    def visit(node, level, above, factor):
        own = {**above, (level, next(serial)): Fraction(1)} if level >= 0 else {}
        tau = Fraction(variances[level] if variances else 1)
        if not isinstance(node, list):
            return Unit(next(rows), Fraction(node), own, tau)
        drawn = sampling if sampling and level < 0 else [1] * len(node)
        drawn = [Fraction(w) for w in drawn]
        members = [visit(m, level + 1, own, factor * w) for m, w in zip(node, drawn, strict=True)]
        shares = [w * rule(m)[0] for m, w in zip(members, drawn, strict=True)]
        pairs = [(p / sum(shares), m) for p, m in zip(shares, members, strict=True)]
        mean, weights = (
            sum(p * m.mean for p, m in pairs),
            _combine((p, m.weights) for p, m in pairs),
        )
        family = []
        for m, w in zip(members, drawn, strict=True):
            _, q, s = rule(m)
            deviation = {k: v for k, v in _combine([(s, m.weights), (-s, weights)]).items() if v}
            family.append((w * q, s * (m.mean - mean), deviation))
        families[level + 1].append((factor, family))
        assumed = tau + sum(p * p * m.assumed for p, m in pairs)
        return Unit(sum(m.rows for m in members), mean, weights, assumed)

    visit(panel, -1, {}, 1)
    return [families[level] for level in range(len(families))]


def _solve(form, value, known, unknowns):
    """One equation as its coefficients on `unknowns`, and its right side."""
    rest = sum(
        c * known[key] for key, c in form.items() if abs(c) > ROUNDING and key not in unknowns
    )
    return [form.get(key, 0) for key in unknowns], value - rest


def estimate(panel, weighting, fourth, rows=None, variances=None, weights=None):
    """mu2, mu3, mu4 and kappa4 of each level. All must be identified.

    `rows` gives each value a number of rows, as if it were a constant cell of that size.
    """
    sizes = iter(rows) if rows else iter(lambda: 1, 0)
    levels = _families(panel, RULES[weighting], sizes, variances, weights)
    known, quadratic = {}, {}
    for level, families in reversed(list(enumerate(levels))):
        members = [(factor * q, d, w) for factor, family in families for q, d, w in family]
        forms = {k: Counter() for k in (2, 3)}
        for k, form in forms.items():
            for q, _, loadings in members:
                for (m, _), w in loadings.items():
                    form[k, m] += q * w**k
            statistic = sum(q * d**k for q, d, _ in members)
            (slope,), right = _solve(form, statistic, known, [(k, level)])
            known[k, level] = right / slope
        # The estimate of mu2, as a quadratic form in the latent variables.
        terms = [(q, _square(w)) for q, _, w in members]
        terms += [(-forms[2][2, m], quadratic[m]) for m in quadratic]
        quadratic[level] = _combine((f / forms[2][2, level], matrix) for f, matrix in terms)
        for m in range(len(levels) - 1, level, -1):
            form, unknown = _expect_product(quadratic[level], quadratic[m]), ("pi", level, m)
            (slope,), right = _solve(form, known[2, level] * known[2, m], known, [unknown])
            known[unknown] = right / slope

        first = _combine((q, _expect_product(_square(w), _square(w))) for q, _, w in members)
        if fourth == "within":
            pairs = [
                (factor * a[0] * b[0], a, b)
                for factor, family in families
                for a, b in permutations([(q, d * d, _square(w)) for q, d, w in family], 2)
            ]
            second = _combine((q, _expect_product(a[2], b[2])) for q, a, b in pairs)
            value = sum(q * a[1] * b[1] for q, a, b in pairs)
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
