"""`fastmoments.paper` against literal double sums in fractions, and the engine against it."""

import doctest
import json
from dataclasses import astuple
from fractions import Fraction
from itertools import combinations, permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from fastmoments import paper
from helpers import DATA, MOMENTS, figures, flatten, ragged
from naive import paper as literal

GOLDEN = json.loads((DATA / "golden.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore::fastmoments.MomentsWarning")


@pytest.fixture(params=["group", "observation"])
def averaging(request):
    return request.param


def two_level(panel, *choices):
    return np.reshape(astuple(paper.two_level(*flatten(panel), *choices))[:6], (2, 3))


def three_level(panel, *choices):
    return np.reshape(astuple(paper.three_level(*flatten(panel), *choices)), (3, 2))


@pytest.mark.parametrize("seed", range(4))
def test_the_closed_forms_equal_the_papers_sums(averaging, seed):
    rng = np.random.default_rng(seed)
    two, three = ragged(rng, 1, 9, 1, 9), ragged(rng, 2, 5, 1, 6)
    for as_printed in False, True:
        expected = literal.two_levels(two, averaging, mended=not as_printed)
        assert_allclose(two_level(two, averaging, as_printed), expected, rtol=1e-11)
    assert_allclose(three_level(three, averaging), literal.three_levels(three, averaging), 1e-11)


def expectation(first, second, mu4, square):
    """E[d² d'²] by the paper's lemma, for two weighted sums of independent variables."""
    pairs = list(zip(first, second, strict=True))
    fourth = sum(a**2 * b**2 for a, b in pairs)
    variances = sum(a**2 for a in first) * sum(b**2 for b in second)
    return mu4 * fourth + square * (variances + 2 * sum(a * b for a, b in pairs) ** 2 - 3 * fourth)


def test_each_coefficient_follows_from_the_lemma(averaging):
    sizes, y = [1, 4, 2, 6, 3], np.random.default_rng(0).exponential(size=16)
    offsets = np.cumsum([0, *sizes])
    p = [Fraction(1, 5) if averaging == "group" else Fraction(J, 16) for J in sizes]
    on_u = [[(i == k) - p[k] for k in range(5)] for i in range(5)]
    on_v = [[a / J for a, J in zip(row, sizes, strict=True) for _ in range(J)] for row in on_u]
    groups = [[[(j == k) - Fraction(1, J) for k in range(J)] for j in range(J)] for J in sizes]

    def coefficients(same, pairs):
        units = (1, 0), (0, 1)
        return [
            float(sum(expectation(*d, *unit) for d in ds)) for ds in (same, pairs) for unit in units
        ]

    found = paper.two_level(y, offsets, averaging)
    within = [(d, d) for g in groups for d in g], [ds for g in groups for ds in combinations(g, 2)]
    assert_allclose(found.within, [*coefficients(*within), 0, 0], rtol=1e-12)
    between = coefficients([(d, d) for d in on_u], list(permutations(on_u, 2)))
    assert_allclose(found.between[:4], between, rtol=1e-12)

    printed = paper.two_level(y, offsets, averaging, as_printed=True)
    fourth_powers = sum(((part - part.mean()) ** 4).sum() for part in np.split(y, offsets[1:-1]))
    square = (fourth_powers - found.within.a11 * found.mu4v) / found.within.a12

    def from_v(i, k):
        """What v adds to E[d² d'²], alone and with u."""
        uv = np.dot(on_u[i], on_u[i]) * np.dot(on_v[k], on_v[k])
        uv += np.dot(on_u[k], on_u[k]) * np.dot(on_v[i], on_v[i])
        uv += 4 * np.dot(on_u[i], on_u[k]) * np.dot(on_v[i], on_v[k])
        return expectation(on_v[i], on_v[k], found.mu4v, square) + uv * found.mu2u * found.mu2v

    assert printed.between.t4 == pytest.approx(sum(from_v(i, i) for i in range(5)))
    assert printed.between.t22 == pytest.approx(
        sum(from_v(*ik) for ik in permutations(range(5), 2))
    )


@pytest.mark.parametrize("name", GOLDEN)
def test_golden(name, averaging):
    panel, expected = GOLDEN[name]["panel"], GOLDEN[name]["expected"][f"{averaging}/within"]
    if (depth := len(expected["mu2"])) <= 3:
        found = (two_level if depth == 2 else three_level)(panel, averaging)
        wanted = np.array([expected[moment] for moment in MOMENTS[: found.shape[1]]], float).T
        assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("most", [1, 2, 3, 4, 12])
@pytest.mark.parametrize("groups", [1, 2, 3, 4, 300])
def test_the_engine_gives_the_same_numbers_and_lacks_the_same(averaging, groups, most):
    """Some rows are missing, so that some groups are empty. The outcome lies far from zero."""
    rng = np.random.default_rng(groups + most)
    for function, depth, orders in (paper.two_level, 1, 3), (paper.three_level, 2, 2):
        y, offsets = flatten(ragged(rng, depth, groups, 1, most))
        y = np.where(rng.random(len(y)) < 0.15, np.nan, y + 1e9)
        found = np.reshape(astuple(function(y, offsets, averaging))[:6], (depth + 1, orders))
        try:
            engine = fm.estimate_csr(y, offsets, weighting=averaging, fourth_moment="within")
        except fm.InputError:  # It refuses data that identify no variance.
            assert np.isnan(found).all()
        else:
            assert_allclose(found, figures(engine, MOMENTS[:orders]), rtol=1e-8, atol=1e-8)


def test_the_docstrings_example():
    assert doctest.testmod(paper) == (0, 2)


def test_no_rows_identify_nothing():
    assert np.isnan(astuple(paper.two_level([], [0]))[:6]).all()
    assert np.isnan(astuple(paper.three_level([np.nan], [[0, 1], [0, 1]]))).all()


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (paper.two_level, ([1, 2], [0, 2], "anova"), "averaging"),
        (paper.two_level, ([1, 2], [[0, 1], [0, 2]]), "two_level takes one array"),
        (paper.three_level, ([1, 2], [0, 2]), "three_level takes a list of two"),
        (paper.two_level, ([1, 2, 3], [0, 2, 1, 3]), "less than the 2 before it"),
        (paper.two_level, ([1, np.inf], [0, 2]), "infinite"),
        (paper.two_level, ([1, 1e200], [0, 2]), "Rescale"),
        (paper.two_level, ([0, 1e-100, 0, 2e-100], [0, 4]), "Rescale"),
    ],
)
def test_bad_input_is_refused(function, arguments, message):
    with pytest.raises(fm.InputError, match=message):
        function(*arguments)
