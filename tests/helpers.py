"""What many tests need."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastmoments as fm

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
WEIGHTINGS = ("group", "observation", "anova")
MOMENTS = ("mu2", "mu3", "mu4", "kappa4")
STATISTICS = (*MOMENTS, "sd", "skewness", "kurtosis", "excess_kurtosis", "variance_share")


def outside(name):
    """A file that the project may not hold."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the outside reference data are not beside the checkout")
    return path


def flatten(panel):
    """Nested lists as values and offsets."""
    offsets = []
    while any(isinstance(unit, list) for unit in panel):
        offsets.append(np.cumsum([0, *map(len, panel)]))
        panel = [member for unit in panel for member in unit]
    return np.array(panel, float), offsets


def ragged(rng, depth, groups=5, least=1, most=5):
    """Nested lists of skewed integers, with `depth` levels of ids."""

    def unit(level, effect):
        effect += int(rng.exponential(8))
        if level == 0:
            return effect
        return [unit(level - 1, effect) for _ in range(rng.integers(least, most + 1))]

    return [unit(depth, 0) for _ in range(groups)]


def figures(result, names=STATISTICS):
    return np.array([[getattr(level, name) for name in names] for level in result.levels])


def errors(result):
    return np.array([[level.se[name] for name in STATISTICS] for level in result.levels])


def codes(result):
    return [note.code for note in result.notes]


def message(result, code, level=...):
    (text,) = (n.message for n in result.notes if n.code == code and level in (..., n.level))
    return text


def assert_same(result, expected, rtol=1e-9):
    """The same counts, and the same figures but for rounding."""
    assert (result.n_obs, result.n_dropped) == (expected.n_obs, expected.n_dropped)
    sizes = ("count", "size_min", "size_max")
    np.testing.assert_array_equal(figures(result, sizes), figures(expected, sizes))
    np.testing.assert_allclose(figures(result), figures(expected), rtol=rtol)
    if expected[0].se:
        np.testing.assert_allclose(errors(result), errors(expected), rtol=rtol)


def assert_same_table(table, expected, rtol=1e-9):
    assert table.column_names == expected.column_names
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name == "coefficients":
            continue
        if name == "coefficient_se":
            for ours, theirs in zip(column.to_pylist(), expected[name].to_pylist(), strict=True):
                assert dict(ours or ()) == pytest.approx(dict(theirs or ()), rel=rtol, nan_ok=True)
        elif column.type == "double":
            np.testing.assert_allclose(column, expected[name], rtol, 1e-12, err_msg=name)
        else:
            assert column.to_pylist() == expected[name].to_pylist(), name


def shuffled(table, seed=0):
    return table.take(np.random.default_rng(seed).permutation(len(table)))


def environment(**variables):
    """For a child process that imports the package under test."""
    home = str(Path(fm.__file__).parent.parent)
    return {**os.environ, "PYTHONPATH": home, **{k: str(v) for k, v in variables.items()}}


def python(*arguments, env=None, **keywords):
    command = [sys.executable, *map(str, arguments)]
    keywords = {"capture_output": True, "text": True, "timeout": 300, **keywords}
    return subprocess.run(command, env=environment(**(env or {})), check=False, **keywords)


def slow(*values):
    """Parameters that run only on request."""
    return pytest.param(*values, marks=pytest.mark.slow)
