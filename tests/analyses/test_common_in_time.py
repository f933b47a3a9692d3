"""The checks of `test_common`, for the options that change an analysis's sums or its results."""

from unittest.mock import patch

import pytest

import fastmoments as fm
from analyses import test_common as common

VARIANTS = {
    "serial_lags": ("estimate", {"time": "year", "serial_lags": 1}),
    "shocks with serial_lags": ("shocks", {"serial_lags": 1}),
    "each_time": ("shocks", {"each_time": True}),
    "lags with each_time": ("lags", {"each_time": True}),
}
CHECKS = {
    name: check
    for name, check in vars(common).items()
    if name.startswith("test_") and "analysis" in check.__code__.co_varnames[:1]
}
globals().update(CHECKS)


@pytest.fixture(params=VARIANTS)
def analysis(request):
    name, keywords = VARIANTS[request.param]
    with patch.dict(common.SPECIAL, {name: {"keywords": keywords}}):
        yield common.ANALYSES[name]


def test_tables_side_by_side_and_from_pandas(analysis):
    if "each_time" not in common.SPECIAL[analysis.name]["keywords"]:
        common.test_tables_side_by_side_and_from_pandas(analysis)
        return
    # Times run down, and each table has a column.
    tripled = common.changed(common.ROWS, lambda y: 3 * y)
    tables = {"Once": common.table_of(analysis), "Thrice": common.table_of(analysis, tripled)}
    name = "covariance" if analysis.name == "lags" else "mu2"
    both = fm.format_table(tables, statistics=name, notes=False).replace("†", "")
    columns = (table[name].to_pylist() for table in tables.values())
    spell, lines = (
        analysis.form.declared[name].spell,
        [line.replace("|", " ").split()[-2:] for line in both.splitlines()],
    )
    assert all([spell(a), spell(b)] in lines for a, b in zip(*columns, strict=True) if a == a)
    pytest.importorskip("pandas")
    from_frame, from_table = (
        fm.format_table(each).split("\n\n")[0]
        for each in (tables["Once"].to_pandas(), tables["Once"])
    )
    assert from_frame == from_table
