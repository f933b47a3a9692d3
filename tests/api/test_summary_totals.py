"""Running totals, and parts that are merged twice."""

import pyarrow as pa
import pytest

import fastmoments as fm
from helpers import assert_same, codes, message, shuffled
from panels import pupils
from pipeline_helpers import LEVELS

ROWS = pupils()
DAYS = [ROWS[:400], ROWS[400:700], ROWS[700:]]


def summed(rows):
    return fm.summarize(rows, "y", LEVELS)


@pytest.fixture
def nightly(tmp_path, monkeypatch, command):
    """Add a day's rows to total.parquet, which starts with the first day's."""
    monkeypatch.chdir(tmp_path)
    summed(DAYS[0]).save("total.parquet")

    def add(rows, *flags):
        summed(rows).save("new.parquet")
        return command(
            "combine", "new.parquet", "total.parquet", "--output", "total.parquet", *flags
        )

    return add


def total():
    return fm.Summary.load("total.parquet").estimate()


def test_a_running_total(nightly):
    assert nightly(DAYS[1]) == nightly(DAYS[2]) == (0, "", "")
    assert_same(total(), fm.estimate(ROWS, "y", LEVELS))
    assert "repeated_part" not in codes(total())


def test_a_retried_job_is_noted_for_good(nightly):
    for rows in DAYS[1], shuffled(DAYS[1]), DAYS[2]:
        assert nightly(rows)[0] == 0
    repeats = summed(DAYS[1]).n_obs
    assert total().n_obs == summed(ROWS).n_obs + repeats
    assert f"{repeats} rows are repeats" in message(total(), "repeated_part")


def test_a_retried_job_can_be_skipped(nightly):
    for rows in DAYS[0], DAYS[1], DAYS[1], DAYS[2], DAYS[0]:
        assert nightly(rows, "--skip-repeated") == (0, "", "")
    assert_same(total(), fm.estimate(ROWS, "y", LEVELS))
    assert "repeated_part" not in codes(total())


def test_skipping_goes_by_parts_and_not_by_order():
    a, b, c = map(summed, DAYS)
    assert a.merge(a.merge(b), c, c, skip_repeated=True).n_obs == summed(ROWS).n_obs
    overlapping = a.merge(b).merge(b.merge(c), skip_repeated=True)
    assert "repeated_part" in codes(overlapping.estimate())


@pytest.mark.parametrize(
    "other",
    [
        {"g": [1, 1, 2, 2], "y": [2, 3, 6, 9]},  # The same means.
        {"g": [2, 2, 1, 1], "y": [1, 4, 6, 9]},
        {"g": [1, 1, 3, 3], "y": [1, 4, 6, 9]},
        {"g": [1, 1, 2, 2], "y": [1, 4, 6, 9.000001]},
    ],
)
def test_parts_that_look_alike_are_told_apart(other):
    first = fm.summarize({"g": [1, 1, 2, 2], "y": [1, 4, 6, 9]}, "y", "g")
    empty = fm.summarize(pa.table(other)[:0], "y", "g")
    merged = first.merge(fm.summarize(other, "y", "g"), empty, empty)
    assert "repeated_part" not in codes(merged.estimate())


def test_a_failed_merge_keeps_the_total(nightly, command, tmp_path):
    before = (tmp_path / "total.parquet").read_bytes()
    (tmp_path / "bad.parquet").write_bytes(before[:-9])
    assert command("combine", "total.parquet", "bad.parquet", "--output", "total.parquet")[0] == 1
    (tmp_path / "bad.parquet").unlink()
    # A folder would yield the total, and with it all the parts that it holds.
    status, _, error = command("combine", ".", "--output", "total.parquet")
    assert (status, "is an input" in error) == (1, True)
    assert (tmp_path / "total.parquet").read_bytes() == before


def test_another_jobs_update_is_not_lost(nightly, monkeypatch):
    load = fm.Summary.load

    def overtaken(*arguments, **keywords):
        summary = load(*arguments, **keywords)
        summed(ROWS).save("total.parquet")
        return summary

    monkeypatch.setattr(fm.Summary, "load", overtaken)
    status, _, error = nightly(DAYS[1])
    assert (status, "changed while" in error) == (1, True)
    assert total().n_obs == summed(ROWS).n_obs


@pytest.mark.parametrize(
    ("first", "again"),
    [
        (pa.timestamp("s"), pa.timestamp("s")),
        (pa.timestamp("s", "UTC"), pa.timestamp("ns", "UTC")),
        (pa.time32("s"), pa.time32("s")),
        (pa.int64(), pa.float64()),
    ],
    ids=str,
)
@pytest.mark.parametrize("saved_first", [False, True])
def test_a_part_is_known_again_when_its_ids_change_type(first, again, saved_first, tmp_path):
    def part(rows, kind, unit):
        schools = rows["school"].cast(pa.int32() if pa.types.is_time(unit) else pa.int64())
        return summed(rows.set_column(0, "school", schools.cast(unit).cast(kind)))

    def reloaded(summary):
        summary.save(tmp_path / "a.parquet")
        return fm.Summary.load(tmp_path / "a.parquet")

    new, retried = part(DAYS[1], first, first), part(DAYS[1], again, first)
    new, retried = (reloaded(new), retried) if saved_first else (new, reloaded(retried))
    held = reloaded(part(DAYS[0], first, first).merge(new))
    assert held.merge(retried, skip_repeated=True).n_obs == held.n_obs
    assert new.merge(retried, skip_repeated=True).n_obs == new.n_obs
    assert "repeated_part" in codes(held.merge(retried).estimate())
    other = part(DAYS[2], again, first)
    assert held.merge(other, skip_repeated=True).n_obs == summed(ROWS).n_obs
