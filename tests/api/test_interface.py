"""The released names. Programs depend on them: add to these lists, and never take away."""

import inspect
import json
import re

import pytest

import fastmoments as fm
from fastmoments._cli.arguments import build_parser
from fastmoments._options.reading import ReadingKeywords
from fastmoments._options.style import StyleKeywords
from helpers import STATISTICS

METHOD = (
    "weighting='group', order=4, fourth_moment='auto', estimator='independent', variances=None, "
    "se=False, cluster=None, joint=False, threads=None"
)
ERRORS = "se=False, cluster=None, joint=False"
FIT = "covariates=None, categorical=None, fit='pooled', common_fit=False, where=None"
CORRECTED = FIT.replace("where", "correct_fit=False, where")
ROWS = f"missing='drop', weights=None, time=None, {CORRECTED}, scheduler=None, time_format=None"
LISTED = f"weights=None, threads=None, missing='drop', {FIT}, scheduler=None, min_count=None"
ESTIMATE = (
    f"data, y, levels=None, *, by=None, min_count=None, compare=None, {METHOD}, {ROWS}, "
    "serial_lags=None, **reading"
)
RUN = "threads=None, missing='drop', scheduler=None, **reading"
NARROWED = "by=None, where=None, min_count=None, compare=None"
PLOT = "*, confidence=0.95, labels=None, statistics=None, kind='estimates'"
SIGNATURES = {
    "estimate": ESTIMATE,
    "shocks": (
        "data, y, levels=None, time=None, *, serial_lags=0, each_time=False, by=None, "
        f"min_count=None, compare=None, order=4, {ERRORS}, weights=None, threads=None, "
        f"missing='drop', {FIT}, scheduler=None, time_format=None, **reading"
    ),
    "crossed": (
        "data, y, factors=None, *, variances=None, order=4, se=False, by=None, min_count=None, "
        f"where=None, covariates=None, categorical=None, fit='pooled', common_fit=False, "
        f"correct_fit=False, {RUN}"
    ),
    "correlations": (
        f"data, y, levels=None, *, by=None, {ERRORS}, estimator='independent', weighting='group', "
        f"variances=None, weights=None, {CORRECTED}, min_count=None, {RUN}"
    ),
    "estimate_csr": (
        f"y, offsets=None, *, {METHOD.replace(ERRORS, 'se=False')}, missing='drop', names=None, "
        "weights=None"
    ),
    "estimate_table": ESTIMATE.replace("**reading", "nulls=False, **reading"),
    "summarize": (
        "data, y, levels, *, by=None, weights=None, threads=None, missing='drop', where=None, "
        "**reading"
    ),
    "lags": (
        f"data, y, levels=None, time=None, max_lag=None, *, each_time=False, by=None, {ERRORS}, "
        f"{LISTED}, time_format=None, **reading"
    ),
    "effects": f"data, y, levels=None, level=None, variances=None, *, by=None, {LISTED}, **reading",
    "format_table": "table, format='markdown', **style",
    "plot_table": f"table, {PLOT}",
    "simulate": (
        "sizes, *, distributions='normal', variances=1.0, names=None, seed=0, spread_varies=0.0, "
        "spread_with_effect=0.0, size_with_effect=0.0, autocorrelation=None, rates=None, "
        "moving_average=None, random_walk=None, walk_distribution='normal', crossed=None, "
        "sorting=0.0"
    ),
    "datasets.load": "name",
    "datasets.path": "name",
    "paper.two_level": "y, offsets, averaging='group', as_printed=False",
    "paper.three_level": "y, offsets, averaging='group'",
    "Summary.merge": "self, *others, threads=None, skip_repeated=False",
    "Summary.estimate": f"self, *, {NARROWED}, {METHOD}",
    "Summary.estimate_table": f"self, *, {NARROWED}, {METHOD}, nulls=False",
    "Summary.effects": (
        "self, level=None, variances=None, *, y=None, by=None, where=None, min_count=None, "
        "threads=None"
    ),
    "Summary.stack": "summaries, name",
    "Summary.to_arrow": "self",
    "Summary.from_arrow": "table, y=None, levels=None, *, by=None, weights=None",
    "Summary.save": "self, path",
    "Summary.load": "path, *, threads=None, skip_repeated=False",
    "Moments.to_arrow": "self, *, nulls=False",
    "Moments.covariance": "self, terms=None",
    "Moments.derive": "self, function",
    "Results.covariance": "self, terms",
    "Derived.interval": "self, *, confidence=0.95",
    "Moments.plot": f"self, {PLOT}",
    "Moments.to_latex": "self, **style",
    "Moments.to_markdown": "self, **style",
    "Level.interval": "self, statistic, *, confidence=0.95, method='t'",
}
READING = ["delimiter", "decimal", "encoding", "skip_rows", "na_values", "keep_na_ids", "sheet"]
STYLE = ["statistics", "digits", "labels", "notes", "footnote", "layout", "intervals", "slopes"]
SIZES = ["size_min", "size_mean", "size_max"]
LEVEL = ["name", "count", *STATISTICS, "fourth_moment", *SIZES, "se", "tests"]
LEVEL += ["count_used", "spread_cv", "check", "df"]
RESULT = [
    "y",
    "weighting",
    "order",
    "n_obs",
    "n_dropped",
    "mean",
    "levels",
    "coefficients",
    "notes",
    *("estimator", "weights", "explained", "n_filtered"),
]
TESTS = ["skewness", "kurtosis", "normality"]
EXPORTS = ["derive", "plot", "to_arrow", "to_dict", "to_latex", "to_markdown", "to_pandas"]
MEMBERS = {
    "Moments": [
        *(*RESULT, *EXPORTS, "time", "covariance"),
        *("by", "mean_se", "design_effect", "interval", "coefficient_se"),
    ],
    "Result": EXPORTS,
    "Results": [*EXPORTS, "count", "index", "covariance"],
    "Derived": ["estimate", "se", "df", "covariance", "notes", "interval", "test"],
    "Level": [*LEVEL, "interval", "variance", "icc", "reliability", "distribution"],
    "Check": [
        *("order", "count_used", "estimate", "leave_out", "se", "differs"),
        *("spread_cv", "size_correlation"),
    ],
    "Note": ["code", "level", "message", "figures"],
    "Summary": [
        *("y", "levels", "n_obs", "n_dropped", "merge", "estimate", "save", "load"),
        *("by", "weights", "estimate_table", "to_arrow", "from_arrow", "stack", "effects"),
    ],
    "Simulation": ["y", "offsets", "names", "truth", "time", "to_arrow", "second_ids"],
}
RUN_FLAGS = ["threads", "output", "strict", "verbose"]
READ_FLAGS = ["example", "y", "missing", *READING, "by", "where", *RUN_FLAGS]
SHOW_FLAGS = [*STYLE, "format", "plot", "kind", "min_count", "nulls"]
METHOD_FLAGS = ["weighting", "order", "fourth_moment", "se", "estimator", "variances", "compare"]
ANALYSIS_FLAGS = [*READ_FLAGS, *SHOW_FLAGS, "covariates", "categorical", "fit", "scheduler"]
ANALYSIS_FLAGS += ["common_fit"]
ERROR_FLAGS = ["se", "cluster", "joint"]
NESTED_FLAGS = [*ANALYSIS_FLAGS, "levels", "weights"]
TIMED_FLAGS = [*NESTED_FLAGS, "time", "time_format", *ERROR_FLAGS]
COMBINE_FLAGS = ["skip_repeated", "stack", "by", "where", "effects", "level", "y"]
FLAGS = {
    "estimate": [*TIMED_FLAGS, *METHOD_FLAGS, "serial_lags", "correct_fit"],
    "shocks": [*TIMED_FLAGS, "serial_lags", "each_time", "order", "compare"],
    "crossed": [*ANALYSIS_FLAGS, "factors", "variances", "order", "se", "correct_fit"],
    "correlations": [
        *NESTED_FLAGS,
        *ERROR_FLAGS,
        "correct_fit",
        "estimator",
        "weighting",
        "variances",
    ],
    "lags": [*TIMED_FLAGS, "max_lag", "each_time"],
    "effects": [*NESTED_FLAGS, "level", "variances"],
    "summarize": [*READ_FLAGS, "levels", "weights"],
    "combine": [*ERROR_FLAGS, *METHOD_FLAGS, *SHOW_FLAGS, *RUN_FLAGS, *COMBINE_FLAGS],
    "warmup": [],
}


def flags(command):
    return {f"--{name.replace('_', '-')}" for name in FLAGS[command]}


def is_among(released, present):
    """Whether all are there, and in their order."""
    return [name for name in present if name in released] == list(released)


def test_exports():
    functions = {name.partition(".")[0] for name in SIGNATURES}
    assert set(fm.__all__) == {*functions, *MEMBERS, "InputError", "MomentsWarning"}
    assert issubclass(fm.InputError, ValueError)
    assert issubclass(fm.MomentsWarning, UserWarning)
    assert list(ReadingKeywords.__annotations__) == READING
    assert list(StyleKeywords.__annotations__) == STYLE


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    function = fm
    for part in name.split("."):
        function = getattr(function, part)
    parameters = inspect.signature(function).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    assert str(bare) == f"({SIGNATURES[name]})"


@pytest.mark.parametrize("name", MEMBERS)
def test_members(name):
    kind = getattr(fm, name)
    members = (*dir(kind), *getattr(kind, "__dataclass_fields__", ()))
    assert {member for member in members if member[0] != "_"} == set(MEMBERS[name])


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    _, commands = build_parser()
    assert set(re.findall(r"(?m)^  (--[a-z-]+)", commands[name].format_help())) == flags(name)


def test_json_keys(command):
    line = ("estimate", "--example", "wages", "--format", "json")
    keys = [*RESULT, "mean_se", "design_effect", "version", "options"]
    assert list(json.loads(command(*line)[1])) == keys
    result, _ = json.loads(command(*line, "--by", "union", "--se", "--covariates", "exper")[1])
    assert is_among(["by", *keys], result)
    assert list(result["notes"][0]) == MEMBERS["Note"]
    level = result["levels"][0]
    assert is_among([*LEVEL, "icc", "reliability", "mu2_low", "mu2_high"], level)
    assert (list(level["se"]), list(level["tests"])) == ([*STATISTICS, "icc", "reliability"], TESTS)
    assert list(level["tests"]["normality"]) == ["statistic", "df", "p_value"]


def test_table_columns(wages):
    table = fm.estimate_table(wages, "lwage", "nr", by="union", se=True, covariates="exper")
    first = [
        *("union", "y", "level", "count", *STATISTICS),
        *(f"{name}_se" for name in STATISTICS),
        *(f"{name}_p" for name in TESTS),
        *(*SIZES, "n_obs", "n_dropped", "mean", "weighting", "fourth_moment", "notes"),
        "coefficients",
        *("estimator", "count_used", "spread_cv", "explained", "n_filtered"),
        *(f"{name}_df" for name in STATISTICS),
        *("check_order", "check_count_used", "check_mu2", "check_skewness", "check_kurtosis"),
        *("check_mu2_se", "check_skewness_se", "check_kurtosis_se"),
        *("check_spread_cv", "check_size_correlation"),
    ]
    assert table.column_names[: len(first)] == first
    later = ["icc", "reliability", "design_effect", "mean_se", "mu2_low", "mean_high"]
    assert is_among(later, table.column_names)
