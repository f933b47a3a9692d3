"""`simulate` draws what it says it draws."""

import numpy as np
import pytest
from helpers import STATISTICS

import fastmoments as fm

SHAPES = ["normal", "uniform", "laplace", "student", "exponential", "lognormal"]


@pytest.mark.parametrize("first", range(0, 6, 2))
def test_estimates_recover_the_truth(first):
    shapes = (SHAPES * 2)[first : first + 3]
    panel = fm.simulate([60_000, (2, 5), (2, 6)], distributions=shapes, variances=[2, 1, 0.5])
    result = fm.estimate_csr(panel.y, panel.offsets, se=True)
    assert abs(result.mean) < 0.03
    for level in result:
        for name in STATISTICS:
            assert abs(getattr(level, name) - panel.truth[level.name][name]) < 4 * level.se[name]


def test_sizes_and_seeds():
    sizes = [3, [1, 2, 3], (2, 4), lambda rng, units: np.arange(units) + 1]
    panel = fm.simulate(sizes, names=["a", "b", "c"], seed=5)
    a, b, c = map(np.diff, panel.offsets)
    assert (a.tolist(), set(b) <= {2, 3, 4}, c.tolist()) == (
        [1, 2, 3],
        True,
        [*range(1, len(c) + 1)],
    )
    assert panel.to_arrow().column_names == ["a", "b", "c", "y"]
    assert np.array_equal(panel.y, fm.simulate(sizes, seed=5).y)
    assert not np.array_equal(panel.y, fm.simulate(sizes, seed=6).y)


@pytest.mark.parametrize(
    ("sizes", "keywords"),
    [
        ([5], {}),
        ([5, 0], {}),
        ([2, (4, 3)], {}),
        ([5, [1, 2]], {}),
        ([5, 2.5], {}),
        ([5, 3], {"variances": [1]}),
        ([5, 3], {"variances": -1}),
        ([5, 3], {"distributions": "cauchy"}),
    ],
)
def test_bad_designs(sizes, keywords):
    with pytest.raises(fm.InputError, match=next(iter(keywords), "size")):
        fm.simulate(sizes, **keywords)
