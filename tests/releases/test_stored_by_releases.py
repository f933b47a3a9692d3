"""Whatever users stored with a release opens whole, and can still be put to use.

Run as a script, with a release on the path and its folder in `data/` as the argument, this file
wrote that folder's pickles and Parquet files.
"""

import copy
import io
import pickle
import re
import sys
import warnings

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import DATA
from releases.test_second_release import THREE, TWO, main_changes, of_moments, of_table, panel

FIRST, SECOND = DATA / "first_release", DATA / "second_release"
MOMENTS = {
    "checked": {"se": True, "covariates": "x", "where": "kind > 0", "time": "year"},
    "leave_out": {"se": True, "estimator": "leave-out", "weights": "w"},
    "plain": {"weighting": "precision", "order": 3},
}
TABLES = {
    "tidy": lambda: fm.estimate_table(
        panel(), "gappy", TWO, by="late", compare="late", se=True, covariates="x", weights="w"
    ),
    "lags": lambda: fm.lags(panel(), ["y", "gappy"], TWO, "year", 3, by="sector", se=True),
    "effects": lambda: fm.effects(panel(), "gappy", THREE, "region", by="sector"),
}


def moments(name):
    return fm.estimate(panel(), "gappy", THREE, **MOMENTS[name])


def plain_summary(start=0, stop=200):
    return fm.summarize(panel()[start:stop], "gappy", THREE)


def wide_summary(start, stop):
    """Its by-groups have a declared order, which is not the alphabet's."""
    rows = panel()[start:stop]
    positions = pa.array(rows["region"].to_numpy() % 2, pa.int8())
    sector = pa.DictionaryArray.from_arrays(positions, ["mining", "farming"], ordered=True)
    rows = rows.drop_columns("sector").append_column("sector", sector)
    return fm.summarize(rows, ["y", "gappy"], TWO, by="sector", weights="w", where="kind > 0")


def merged_summary():
    return wide_summary(0, 100).merge(wide_summary(100, 200))


def simulation(**departures):
    sizes = [8, (2, 3), (2, 4)]
    return fm.simulate(sizes, distributions="exponential", variances=[3, 2, 1], **departures)


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_draws(plot):
    plot.savefig(io.BytesIO(), format="svg")
    assert any(axes.has_data() for axes in plot.axes)


@pytest.mark.parametrize("name", MOMENTS)
def test_a_result(name):
    old, new = unpickled(SECOND, f"moments_{name}"), moments(name)
    assert isinstance(old, fm.Moments)
    changes = main_changes(of_moments(new), of_moments(old))
    assert [change for change in changes if not change.endswith(" was None")] == []
    changes = main_changes(of_table(new.to_arrow()), of_table(old.to_arrow()))
    assert [change for change in changes if not re.search("design_effect|mean_", change)] == []
    assert {"levels", "notes", "n_filtered"} < old.to_dict().keys() <= new.to_dict().keys()
    assert pickle.loads(pickle.dumps(old)) == copy.deepcopy(old) == old
    for shown in repr(old), old.to_markdown(), old.to_latex(), old._repr_html_():
        assert f"{new[1].mu2:.4g}" in shown
    assert old.notes
    for note in old.notes:
        assert note.message in "\n".join(old.to_arrow()["notes"].to_pylist())
    assert fm.format_table({"old": old, "new": new}).count(f"{new[1].mu2:.4g}") >= 2


def test_a_level():
    old, new = unpickled(SECOND, "level"), moments("checked")["firm"]
    assert isinstance(old, fm.Level)
    assert isinstance(old.check, fm.Check)
    assert (old.name, old.count, old.count_used) == (new.name, new.count, new.count_used)
    assert old.interval("mu2") == pytest.approx(new.interval("mu2"), rel=1e-10)
    assert old.tests["skewness"].p_value == pytest.approx(new.tests["skewness"].p_value, rel=1e-10)
    assert dict(old.check.leave_out) == pytest.approx(dict(new.check.leave_out), rel=1e-10)
    assert repr(old.kurtosis) in repr(old)


def test_a_note():
    old = unpickled(SECOND, "note")
    assert isinstance(old, fm.Note)
    assert (old.code, old.level) == ("rows_dropped", None)
    assert "gappy" in old.message
    assert old == fm.Note(old.code, old.level, old.message)
    assert old in {pickle.loads(pickle.dumps(old))}
    assert "rows_dropped" in repr(old)


def opened(path):
    return fm.Summary.load(path) if path.suffix == ".parquet" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=["first", "second"])
@pytest.mark.parametrize("name", ["summary.pickle", "summary.parquet"])
def test_a_plain_summary(folder, name, tmp_path):
    old = opened(folder / name)
    assert repr(old) == repr(plain_summary())
    old.merge(plain_summary(200, 400)).save(tmp_path / "total.parquet")
    total = fm.Summary.load(tmp_path / "total.parquet").estimate(se=True)
    expected = plain_summary(0, 400).estimate(se=True)
    assert main_changes(of_moments(total), of_moments(expected)) == []
    assert old.merge(plain_summary(), skip_repeated=True).n_obs == old.n_obs


@pytest.mark.parametrize("name", ["wide_summary.pickle", "wide_summary.parquet"])
def test_a_wide_summary(name, tmp_path):
    old, new = opened(SECOND / name), merged_summary()
    assert repr(old) == repr(new)
    old.merge(wide_summary(200, 400)).save(tmp_path / "total.parquet")
    total = fm.Summary.load(tmp_path / "total.parquet").estimate_table(se=True)
    expected = wide_summary(0, 400).estimate_table(se=True)
    assert main_changes(of_table(total), of_table(expected)) == []
    alone = old.estimate_table()
    assert alone["sector"].to_pylist() == ["mining"] * 4 + ["farming"] * 4
    assert "kind > 0" in alone["notes"][0].as_py()
    assert old.merge(wide_summary(100, 200), skip_repeated=True).n_obs == old.n_obs
    assert "repeated_part" in old.merge(wide_summary(0, 100)).estimate_table()["notes"][0].as_py()


@pytest.mark.parametrize("folder", [FIRST, SECOND], ids=["first", "second"])
def test_a_simulation(folder):
    pytest.importorskip("numpy._core.numeric", reason="NumPy 1.26.0 cannot unpickle later arrays")
    old = unpickled(folder, "simulation")
    assert isinstance(old, fm.Simulation)
    assert [old.truth[name]["mu2"] for name in (*old.names, "residual")] == pytest.approx([3, 2, 1])
    rows = old.to_arrow()
    assert ("time" in rows.column_names) == (folder == SECOND)
    np.testing.assert_array_equal(rows["y"], old.y)
    from_rows, from_offsets = fm.estimate(rows, "y", old.names), fm.estimate_csr(old.y, old.offsets)
    assert from_rows[0].mu2 == pytest.approx(from_offsets[0].mu2)
    assert "level_1" in repr(old)


@pytest.mark.parametrize("name", TABLES)
def test_a_table(name):
    old, new = pq.read_table(SECOND / f"{name}.parquet"), TABLES[name]()
    assert main_changes(of_table(new)["columns"], of_table(old)["columns"]) == []
    for format in ("markdown", "latex"):
        shown = fm.format_table(old, format, notes=False)
        assert shown == fm.format_table(new.select(old.column_names), format, notes=False)
        assert len(fm.format_table(old[:2], format, notes=False)) < len(shown)
    assert "missing" in fm.format_table(old, notes="full").replace(shown, "")
    header = fm.format_table(old, "csv").splitlines()[0].replace('"', "").split(",")
    assert set(old.column_names) - {"coefficients"} <= set(header)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_is_drawn(name):
    pytest.importorskip("matplotlib")
    assert_draws(fm.plot_table(pq.read_table(SECOND / f"{name}.parquet")))


def test_a_result_is_drawn():
    pytest.importorskip("matplotlib")
    assert_draws(unpickled(SECOND, "moments_checked").plot())
    assert_draws(fm.plot_table([unpickled(SECOND, f"moments_{name}") for name in MOMENTS]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = DATA / sys.argv[1]
    stored = {"summary": plain_summary(), "simulation": simulation()}
    plain_summary().save(folder / "summary.parquet")
    if folder == SECOND:
        stored |= {f"moments_{name}": moments(name) for name in MOMENTS}
        stored["level"] = moments("checked")["firm"]
        (stored["note"],) = (n for n in moments("plain").notes if n.code == "rows_dropped")
        stored["simulation"] = simulation(autocorrelation=0.5)
        stored["wide_summary"] = merged_summary()
        merged_summary().save(folder / "wide_summary.parquet")
        for name, table in TABLES.items():
            pq.write_table(table(), folder / f"{name}.parquet")
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
