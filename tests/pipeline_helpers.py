"""What the tests of summaries, engines and stores share."""

import re

import numpy as np
import pytest

import fastmoments as fm
from helpers import ROOT, assert_same_table
from panels import towns

LEVELS = ["school", "class"]
READING_QUERY, SUMMING_QUERY = re.findall(
    r"```sql\n(.*?)```", (ROOT / "docs" / "pipelines.md").read_text("utf-8"), re.DOTALL
)

# Every estimator and weighting, with and without sampling weights.
METHODS = [
    method | weights
    for method in (
        {},
        {"weighting": "observation"},
        {"weighting": "anova"},
        {"weighting": "precision"},
        {"weighting": "precision", "variances": [2, 0.5, 1]},
        {"estimator": "leave-out"},
    )
    for weights in ({}, {"weights": "w"})
]
EVERY_ROLE = {"by": "region", "se": True, "covariates": ["x^2", "kind"], "where": "year > 0"}
# The keywords that those two leave out. Most schools are in both by-groups.
OTHER_KEYWORDS = {
    "by": "kind",
    "compare": {"kind": "b"},
    "min_count": 5,
    "time": "wave",
    "fourth_moment": "pooled",
    "covariates": ["year", "x*w"],
    "categorical": "year",
    "se": True,
}


def assert_equal_to_local(data, rows, **choices):
    """Two outcomes' whole tables agree to 1e-9: figures, errors, checks, notes and coefficients."""
    table, expected = (fm.estimate_table(d, ["y", "z"], LEVELS, **choices) for d in (data, rows))
    assert np.isfinite(expected["mu4_se"]).all()
    assert_same_table(table, expected)
    if "covariates" in choices:
        fits = (own["coefficients"].to_pylist() for own in (table, expected))
        for fit, local in zip(*fits, strict=True):
            assert dict(fit) == pytest.approx(dict(local), rel=1e-9)


def assert_listings_equal_to_local(data, rows):
    """`lags`, `effects` and the note on serial correlation."""
    roles = {"weights": "w", "by": "region", "covariates": "x"}
    for function, more in [
        (fm.lags, {"time": "date", "se": True}),
        (fm.effects, {"variances": [2, 0.5, 1]}),
        (fm.estimate_table, {"time": "wave", "order": 2}),
    ]:
        table, expected = (function(d, "y", LEVELS, **roles, **more) for d in (data, rows))
        assert_same_table(table, expected)
    assert "serial_correlation" in table["notes"][0].as_py() + table["notes"][2].as_py()


def assert_joint_errors_equal_to_local(spread, calls=4):
    """`spread` divides a table among an engine's workers."""
    table = towns(40, absent=0.1)
    frame, both = spread(table), {"y": ["y", "z"], "joint": True, "weights": "w"}
    fit = {"covariates": "x", "correct_fit": True, "common_fit": True}
    for analysis, statistic, more in [
        (fm.estimate, "mu3", {"levels": "street", "by": "wave", "cluster": "town", **fit}),
        (fm.estimate, "mean", {"levels": ["street", "block"], "by": "wave"}),
        (fm.shocks, "mu2", {"levels": ["street", "block"], "time": "year", "cluster": "town"}),
        (fm.correlations, "covariance", {"levels": "street", "by": "wave", "cluster": "town"}),
    ][:calls]:
        found, expected = (
            analysis(data, **both, **more).derive(lambda r, n=statistic: r.to_arrow()[n]).covariance
            for data in (frame, table)
        )
        allowed = 2e-3 if "correct_fit" in more else 1e-8  # The rows' order moves its probes.
        np.testing.assert_allclose(found, expected, atol=allowed * expected.max(), rtol=0)
    with pytest.raises(fm.InputError, match="'wave' varies within the group street"):
        fm.estimate(frame, "y", "street", cluster="wave")
