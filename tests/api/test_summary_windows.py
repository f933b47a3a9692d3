"""Windows, stacks, roll-ups and filters of summaries give what the rows themselves give."""

from datetime import date
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import fastmoments as fm
from helpers import codes

LEVELS, ROLES = ["customer", "visit"], {"by": ["region", "size"]}
SIZES = ["small", "medium", "large"]


@pytest.fixture(scope="module")
def rows():
    """Customers and their visits recur on several days, and in several by-groups."""
    random, count = np.random.default_rng(0), 12_000
    customer, day = random.integers(80, size=count), random.integers(1, 21, count)
    y = random.gamma(2, size=80)[customer] + random.gamma(2, size=count)
    columns = {
        "day": [date(2026, 3, each) for each in day],
        "period": np.where(day == 20, "today", "before"),
        "region": pa.array(random.choice(["north", "south"], count), mask=customer < 5),
        "size": pa.DictionaryArray.from_arrays(random.integers(3, size=count), SIZES, ordered=True),
        "customer": customer,
        "visit": random.integers(2, size=count),
        "y": np.where(random.random(count) < 0.02, np.nan, y),
        "z": y**2,
        "w": 1.0 + customer % 3,
    }
    return pa.table(columns)


def of_day(rows, day):
    return rows.filter(pc.field("day") == date(2026, 3, day))


@pytest.fixture(scope="module")
def days(rows, tmp_path_factory):
    folder = tmp_path_factory.mktemp("days")
    for day in range(1, 21):
        fm.summarize(of_day(rows, day), "y", LEVELS, **ROLES).save(folder / f"{day:02}.parquet")
    return folder


@pytest.fixture(scope="module")
def stack(days):
    before = fm.Summary.load([days / f"{day:02}.parquet" for day in range(1, 20)])
    return fm.Summary.stack(
        {"before": before, "today": fm.Summary.load(days / "20.parquet")}, "period"
    )


def assert_same(found, expected):
    assert found.column_names == expected.column_names
    for name in found.column_names:
        if found[name].type == pa.float64():
            np.testing.assert_allclose(found[name], expected[name], 1e-9, 1e-11, err_msg=name)
        elif name != "notes":
            assert found[name].to_pylist() == expected[name].to_pylist(), name


def test_a_list_a_glob_and_a_folder_are_merged(rows, days):
    whole = fm.estimate_table(rows, "y", LEVELS, **ROLES, se=True)
    for path in days, str(days / "*.parquet"), sorted(days.iterdir()):
        assert_same(fm.Summary.load(path).estimate_table(se=True), whole)
    with pytest.raises(fm.InputError, match=r"21\.parquet"):
        fm.Summary.load([days / "20.parquet", days / "21.parquet"])


@pytest.mark.parametrize("by", [["period", "region"], ["size", "period"], "period"])
def test_a_stack_compares_as_the_rows_do(rows, stack, by):
    found = stack.estimate_table(by=by, compare="period")
    assert_same(found, fm.estimate_table(rows, "y", LEVELS, by=by, compare="period"))
    assert max(filter(None, found["shared"].to_pylist())) > 50


@pytest.mark.parametrize("by", [None, [], "region"])
@pytest.mark.parametrize(
    "where",
    ["region == 'north'", "size >= 'medium' and customer > 9", "visit == 1 or customer in (3, 7)"],
)
@pytest.mark.parametrize("weights", [None, "w"])
def test_filters_and_roll_ups(rows, by, where, weights):
    summary = fm.summarize(
        rows, ["y", "z"], LEVELS, **ROLES, weights=weights, where="day > '2026-03-02'"
    )
    keywords = {"where": f"day > '2026-03-02' and ({where})", "weights": weights, "se": True}
    expected = fm.estimate_table(
        rows, ["y", "z"], LEVELS, by=ROLES["by"] if by is None else by, **keywords
    )
    assert_same(summary.estimate_table(by=by, where=where, se=True), expected)


def test_effects(rows, stack):
    keywords = {"by": "period", "where": "region == 'south'", "level": "customer"}
    assert_same(stack.effects(**keywords), fm.effects(rows, "y", LEVELS, **keywords))
    both = fm.summarize(rows, ["y", "z"], LEVELS, weights="w")
    assert_same(both.effects(y="z"), fm.effects(rows, "z", LEVELS, weights="w"))
    with pytest.raises(fm.InputError, match="one outcome at a time"):
        both.effects()


@pytest.mark.parametrize("keys", [("z", "a"), (2, 1), (date(2026, 3, 2), date(2026, 3, 1))])
def test_the_first_key_is_the_base_and_a_saved_stack_remembers_it(days, keys, tmp_path):
    parts = [fm.Summary.load(days / f"0{day}.parquet") for day in (1, 2)]
    fm.Summary.stack(dict(zip(keys, parts, strict=True)), "k").save(tmp_path / "a.parquet")
    table = fm.Summary.load(tmp_path / "a.parquet").estimate_table(by="k", compare="k")
    assert table["k"].to_pylist()[::3] == list(keys)
    assert table["k_base"].to_pylist()[::3] == [None, keys[0]]


def test_rows_under_two_keys_count_twice_only_once_they_are_added_up(days):
    parts = {"all days": fm.Summary.load(days), "last": fm.Summary.load(days / "20.parquet")}
    stack = fm.Summary.stack(parts, "a name")
    assert not any("repeated_part" in codes(each) for each in stack.estimate(by="a name"))
    assert "repeated_part" in codes(stack.estimate(by=[]))
    assert "repeated_part" not in codes(stack.estimate(by=[], where="`a name` == 'last'"))


@pytest.mark.parametrize(
    ("filters", "mixed"),
    [
        (["y > 1", "y>1"], False),
        (["y > 1", "y > 2"], True),
        (["y > 1", None], True),
        (["day == '2026-03-01' and y > 1", "day == '2026-03-02' and y > 1"], False),
        (["day == '2026-03-01'", "day == '2026-03-02'", "day == '2026-03-03' and y > 1"], True),
        (["day > '2026-03-01'", "day > '2026-03-02'"], True),
        (["y > 1", "y > 2", "y > 1"], True),
    ],
)
def test_different_filters_are_a_doubt(rows, filters, mixed, tmp_path):
    total = fm.summarize(rows[:0], "y", LEVELS)  # An empty part changes nothing.
    for number, where in enumerate(filters):
        total.merge(fm.summarize(rows[number::3], "y", LEVELS, where=where)).save(
            tmp_path / "a.parquet"
        )
        total = fm.Summary.load(tmp_path / "a.parquet")
    assert ("mixed_filters" in codes(total.estimate())) == mixed
    assert ("mixed_filters" in codes(total.estimate(where="customer > 3"))) == mixed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.estimate(by="day"), "summarize the rows again"),
        (lambda s: s.estimate(where="y > 0"), "can use only"),
        (lambda s: s.estimate(where="region == 'east'"), "None of the summary's rows"),
        (lambda s: s.estimate(by=[], compare="period"), "Name it in by"),
        (lambda s: s.effects(y="z"), "'y'"),
        (lambda s: fm.Summary.stack({"a": s}, "region"), "another name"),
        (lambda s: fm.Summary.stack({"a": s, 1: s}, "k"), "all text"),
        (lambda s: fm.Summary.stack({"a": s, "b": "b.parquet"}, "k"), "not str"),
        (lambda s: fm.Summary.stack([s], "k"), "takes a dict"),
        (lambda s: fm.Summary.stack({}, "k"), "takes a dict"),
    ],
)
def test_bad_calls_are_refused(stack, call, message):
    with pytest.raises(fm.InputError, match=message):
        call(stack)


@pytest.fixture
def combine(days, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [f"before={days}/0*", f"before={days}/1*", f"today={days}/20.parquet"]
    return lambda flags, *more: command(
        "combine", "--stack", "period", *files, *flags.split(), *more
    )


def test_the_command_writes_comparisons_and_effects(combine, stack):
    flags = "--by period --compare period --min-count 3 --format parquet --output a.parquet"
    assert combine(flags, "--where", "size < 'large'")[0] == 0
    expected = stack.estimate_table(by="period", compare="period", where="size < 'large'")
    assert_same(pq.read_table("a.parquet"), expected)
    assert combine("--effects --level customer --output b.parquet", "--by", "")[0] == 0
    assert_same(pq.read_table("b.parquet"), stack.effects("customer", by=[]))


def test_the_command_says_when_it_writes_a_summary_in_place_of_results(combine, stack):
    status, _, errors = combine("--by region --se --output a.parquet")
    assert (status, "--se had no effect" in errors, "--format parquet" in errors) == (0, True, True)
    saved = fm.Summary.load("a.parquet")
    assert len(saved.to_arrow()) == (2 * 75 + 5) * 2
    assert_same(saved.estimate_table(), stack.estimate_table(by="region"))
    assert combine("--output a.parquet")[2] == ""


def test_filtered_summaries_of_the_same_parts_are_no_repeats(combine, stack):
    for name, where in ("a", "visit == 0"), ("b", "visit == 1"):
        combine(f"--output {name}.parquet --where", where)
    assert fm.Summary.load("*.parquet", skip_repeated=True).n_obs == stack.n_obs


@pytest.mark.parametrize(
    "flags", ["--format parquet", "--effects", "--where=visit==1", "--by=size"]
)
def test_only_a_whole_summary_may_replace_a_total(days, command, flags, tmp_path):
    total = Path(tmp_path, "total.parquet")
    total.write_bytes(before := (days / "01.parquet").read_bytes())
    status, _, errors = command("combine", total, "--output", total, *flags.split())
    assert (status, "is an input" in errors, total.read_bytes()) == (1, True, before)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--level customer", "needs --effects"),
        ("--effects --se", "does not go with"),
        ("--nulls", "is for Parquet"),
        ("--format parquet", "needs an --output"),
    ],
)
def test_flags_that_would_do_nothing_are_refused(combine, flags, message):
    status, _, errors = combine(flags)
    assert (status, message in errors) == (1, True)
