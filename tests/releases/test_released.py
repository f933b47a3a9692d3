"""What the first release computed never moves.

Run as a script with that release on the path, this file wrote its two data files.
"""

import json
import pickle
import warnings
from itertools import product

import numpy as np
import pytest

import fastmoments as fm
from helpers import DATA, STATISTICS, WEIGHTINGS, errors, figures


def rows(depth):
    """Unbalanced and skewed, from arithmetic alone, so that no generator can change them."""
    row = np.arange(900)
    ids = [(row**1.3 // width).astype(int) for width in (290, 61, 23)[:depth]]
    y = (row * 7919 % 101 / 30) ** 2
    for level, own in enumerate(ids):
        y += (own * 37 % (17 + level) / 6) ** 2
    x = row * 31 % 23 / 5
    columns = {f"id{level}": own for level, own in enumerate(ids)}
    return columns | {"y": y + x, "x": x, "kind": row % 4, "half": ids[0] % 2}


def computed(depth, weighting):
    data, levels = rows(depth), [f"id{level}" for level in range(depth)]
    found = {}
    for name, keywords in {
        "auto": {},
        "pooled": {"fourth_moment": "pooled"},
        "order 3": {"order": 3},
        "covariates": {"covariates": ["x", "kind"], "categorical": "kind"},
    }.items():
        result = fm.estimate(data, "y", levels, weighting=weighting, se=True, **keywords)
        found[name] = [result.mean, *figures(result).ravel(), *errors(result).ravel()]
    found["coefficients"] = list(result.coefficients.values())
    found["covariance"] = result.covariance()[0].tolist()
    table = fm.estimate_table(data, "y", levels, by="half", weighting=weighting, se=True)
    names = [name + suffix for name in STATISTICS for suffix in ("", "_se")]
    return found | {"by": np.concatenate([table[name] for name in names]).tolist()}


CASES = list(product([1, 2, 3], WEIGHTINGS))


@pytest.mark.parametrize(("depth", "weighting"), CASES)
def test_released_figures(depth, weighting):
    frozen = json.loads((DATA / "released.json").read_text())[f"{depth} {weighting}"]
    for name, found in computed(depth, weighting).items():
        np.testing.assert_allclose(found, frozen[name], 1e-10, 1e-14, err_msg=name)


def test_a_pickled_result_opens_whole():
    old = pickle.loads((DATA / "released.pickle").read_bytes())
    new = fm.estimate(rows(1), "y", "id0", covariates="x", se=True)
    np.testing.assert_allclose(old.covariance(), new.covariance(), rtol=1e-8)
    expected = new[0].interval("mu2", method="normal")
    assert old[0].interval("mu2") == pytest.approx(expected)
    assert old.to_arrow()["mu4"].to_pylist() == pytest.approx(new.to_arrow()["mu4"].to_pylist())
    assert old.to_dict()["estimator"] == "independent"
    for shown in repr(old), old.to_latex(), old._repr_html_():
        assert f"{new[1].mu2:.4g}" in shown


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = (f'"{d} {w}": {json.dumps(computed(d, w))}' for d, w in CASES)
    (DATA / "released.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = fm.estimate(rows(1), "y", "id0", covariates="x", se=True)
    (DATA / "released.pickle").write_bytes(pickle.dumps(stored))
