"""The intervals of the worked studies cover the truth."""

import os

import numpy as np
import pytest

import fastmoments as fm
from helpers import ROOT
from manual.test_examples import examples

pytestmark = pytest.mark.slow
DRAWS = int(os.environ.get("DRAWS", "10"))  # The pages quote 200.


def page(name, tmp_path, monkeypatch):
    """What a page's code defines."""
    pytest.importorskip("matplotlib")
    pytest.importorskip("scipy")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, _, _ in examples(ROOT / "docs" / name):
        exec(code, names)
    return names


def assert_covers(derive, truth):
    intervals = [derive(seed).interval() for seed in range(1, DRAWS + 1)]
    covered = np.mean([(low < truth) & (truth < high) for low, high in intervals], axis=0)
    print(covered)
    assert covered.mean() >= 0.9 - np.sqrt(0.05 / DRAWS)


def test_housing(tmp_path, monkeypatch):
    study = page("housing.md", tmp_path, monkeypatch)
    assert_covers(
        lambda seed: study["moments"](study["draw"](seed)).derive(study["frontier"]),
        study["FRONTIER"],
    )


def test_earnings(tmp_path, monkeypatch):
    study = page("earnings.md", tmp_path, monkeypatch)

    def derive(seed):
        found = fm.lags(study["draw"](seed), "y", "person", "year", each_time=True, joint=True)
        return found.derive(study["fit"])

    assert_covers(derive, np.array(list(study["TRUTH"].values())))
