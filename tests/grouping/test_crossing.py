"""Inner ids that recur get a note if they look like identities, and none if merely reused."""

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._base.threads import Pool
from fastmoments._data.grouping import crossing
from fastmoments._data.sources.source import Source
from fastmoments._engines.parts import read_part
from fastmoments._options.model import Model
from fastmoments._options.reading import Reading
from helpers import outside


def notes(parts, model):
    samples = []
    for part in parts:
        with Source(part, Reading()) as source:
            samples.append(
                crossing.sample_labels(read_part(source, model, None, 0, Pool(1))[0], model)
            )
    return list(crossing.crossed_notes(samples, model))


def notes_on(by=None, y=None, **ids):
    rows = len(next(iter(ids.values())))
    model = Model.of("y", [name for name in ids if name != by], by)
    return notes([{"y": np.ones(rows) if y is None else y, **ids}], model)


def workers(count, firms, movers, seed=0):
    """Each worker has one firm, and the first few have a second."""
    rng = np.random.default_rng(seed)
    firm, worker = rng.integers(firms, size=count), np.arange(count)
    second = (firm[:movers] + rng.integers(1, firms, movers)) % firms
    return {"firm": np.append(firm, second), "worker": np.append(worker, worker[:movers])}


def drawn(schools, each, pool):
    rng = np.random.default_rng(0)
    labels = [rng.choice(pool, each, replace=False) for _ in range(schools)]
    return {"school": np.arange(schools).repeat(each), "label": np.concatenate(labels)}


def numbered(sizes, kept=1.0):
    labels = np.concatenate([np.arange(size) for size in sizes])
    keep = np.random.default_rng(0).random(len(labels)) < kept
    return {"school": np.arange(len(sizes)).repeat(sizes)[keep], "label": labels[keep]}


@pytest.mark.parametrize(
    ("count", "firms", "movers"), [(3000, 300, 1), (3000, 300, 3000), (100, 20, 3), (2000, 2, 200)]
)
def test_movers_are_counted(count, firms, movers):
    (note,) = notes_on(**workers(count, firms, movers))
    assert (note.code, note.level) == ("crossed_ids", "worker")
    assert f"{movers:,} of its {count:,} ids occur in more than one 'firm' unit" in note.message
    assert f"{count + movers:,} in all" in note.message


@pytest.mark.parametrize(
    "ids",
    [
        workers(3000, 300, 0),
        numbered([4] * 500),
        numbered([4] * 3),
        numbered([900, 2000, 1500, 3000]),
        numbered([2000] * 5, kept=0.7),
        numbered(np.random.default_rng(0).zipf(2, 500)),
        drawn(12, 3, 26),
        drawn(30, 4, 200),
        drawn(300, 3, 365),
        drawn(3000, 10, 1000),
    ],
)
def test_unique_and_reused_labels_get_no_note(ids):
    assert not notes_on(**ids)


@pytest.mark.parametrize("streets", [60, 400])
def test_house_numbers_carry_nothing_to_other_streets_as_people_would(streets):
    ids, rng = drawn(streets, 15, 900), np.random.default_rng(0)
    y = rng.normal(size=streets)[ids["school"]] + rng.normal(size=streets * 15)
    assert not notes_on(y=y, **ids)
    (note,) = notes_on(y=y + rng.normal(size=900)[ids["label"]], **ids)
    assert "does not look nested" in note.message


def test_labels_that_count_from_one_further_out_get_no_note():
    ids = numbered([1000] * 4)
    classes = np.random.default_rng(0).integers(40, size=4000)
    assert not notes_on(school=ids["school"], room=classes, pupil=ids["label"])


def test_dates_are_not_identities():
    ids = workers(3000, 300, 50)
    assert not notes_on(firm=ids["firm"], day=ids["worker"].astype("M8[D]"))


def test_only_units_with_rows_in_one_by_group_count():
    ids, second = workers(3000, 300, 50), np.arange(3050) >= 3000
    assert not notes_on(y=np.where(second, np.nan, 1.0), **ids)
    assert not notes_on(firm=pa.array(ids["firm"], mask=second), worker=ids["worker"])
    assert not notes_on(by="year", year=second, **ids)
    (note,) = notes_on(by="sex", sex=ids["worker"] % 2, **ids)
    assert "50 of its 3,000 ids (counted in each by-group)" in note.message


def test_a_unit_counts_once_however_many_cells_it_has():
    ids = {name: np.repeat(values, 3) for name, values in workers(3000, 300, 50).items()}
    data = {"y": np.ones(9150), "t": np.arange(9150), **ids}
    (note,) = notes([data], Model.of("y", ["firm", "worker"], time="t"))
    assert "50 of its 3,000" in note.message


@pytest.mark.parametrize("spell", [int, str, lambda i: "x" * (i % 70) + str(i)])
def test_a_sample_gives_one_answer_however_the_data_are_cut(spell, monkeypatch):
    monkeypatch.setattr(crossing, "SAMPLE_CELLS", 2000)
    ids, model = workers(10_000, 500, 2000), Model.of("y", ["firm", "worker"])
    names = [spell(i) for i in ids["worker"].tolist()]
    table = pa.table({"y": np.ones(12_000), "firm": ids["firm"], "worker": names})
    shard = np.digitize(ids["firm"], [1, 20, 400])
    (note,) = notes([table], model)
    assert notes([table.filter(shard == i) for i in range(5)], model) == [note]
    # The standard error of a share of 20% among 1,250 labels is about 1.1.
    assert float(note.message.split("about ")[1].split("%")[0]) == pytest.approx(20, abs=4)


def test_days_share_their_weather_across_destinations():
    (note,) = notes([fm.datasets.path("flights")], Model.of("speed", ["dest", "day"]))
    assert "its ids carry their effects" in note.message


@pytest.mark.parametrize(
    ("file", "y", "levels", "expected"),
    [
        ("formats/nlswork.dta", "ln_wage", ["ind_code", "idcode"], "9,053 in all"),
        ("formats/nlswork.dta", "ln_wage", ["occ_code", "idcode"], "more than one 'occ_code'"),
        ("formats/nlswork.dta", "ln_wage", ["race", "idcode"], None),
        ("formats/nlswork.dta", "ln_wage", ["idcode", "ind_code"], "carry their effects"),
        # Wards 1 and 2 of every hospital were treated, which lowered stress but not age.
        ("formats/Nurses.sav", "stress", ["hospital", "ward"], "carry their effects"),
        ("formats/Nurses.sav", "age", ["hospital", "ward"], None),
        ("real/singapore_flats.parquet", "resale_price", ["street_name", "block"], None),
        ("real/singapore_flats.parquet", "remaining_lease", ["town", "street_name", "block"], None),
        ("real/oxide.csv", "Thickness", ["Source", "Lot", "Wafer"], None),
    ],
)
def test_real_data(file, y, levels, expected):
    if file.startswith("formats"):
        pytest.importorskip("pyreadstat")
    found = notes([outside(file)], Model.of(y, levels))
    assert [expected in note.message for note in found] == ([True] if expected else [])


def grid(models, items, carried=1.0, rows=1):
    """Each model has a score on each item. Models and items have effects of variance `carried`."""
    rng = np.random.default_rng(0)
    model, item = np.indices((models, items)).reshape(2, -1).repeat(rows, axis=1)
    effects = rng.choice([-1, 1], models)[model] + rng.choice([-1, 1], items)[item]
    y = np.sqrt(carried) * effects + rng.normal(size=len(model))
    return pa.table({"model": model, "item": item, "y": y})


@pytest.mark.parametrize("levels", [["model", "item"], ["item", "model"]])
def test_models_by_items_are_sent_to_crossed(levels):
    result = fm.estimate(grid(12, 500, rows=2), "y", levels)
    (note,) = (note for note in result.notes if note.code == "crossed_ids")
    assert note.level == levels[1]
    assert f"crossed(data, y, {levels})" in note.message
    assert len(note.message.split()) <= 60
    assert note.figures["percent"] == pytest.approx(100 / 1.5, abs=8)
    assert not notes([grid(12, 500, carried=0.0)], Model.of("y", levels))


@pytest.mark.parametrize("levels", [["model", "item"], ["item", "model"]])
@pytest.mark.parametrize("carried", [0.0, 0.2])
def test_a_sample_finds_few_labels_and_many_however_the_data_are_cut(levels, carried):
    rows, model = grid(12, 10_000, carried), Model.of("y", levels)
    found, shard = notes([rows], model), rows[levels[0]].to_numpy() % 3
    assert len(found) == (1 if carried else 0)
    assert notes([rows.filter(shard == i) for i in range(3)], model) == found


def test_a_level_with_others_inside_it_and_several_outcomes():
    rows = grid(12, 100, rows=3)
    rows = rows.append_column("attempt", [np.arange(len(rows))])
    rows = rows.append_column("empty", [np.full(len(rows), np.nan)])
    (note,) = notes([rows], Model.of(["empty", "y"], ["model", "item", "attempt"]))
    assert note.level == "item"


def test_dask_gives_the_note(serial_dask):
    frames = pytest.importorskip("dask.dataframe")
    rows = grid(12, 500, rows=2)
    parts = frames.from_pandas(rows.to_pandas(), npartitions=3)
    local, spread = (fm.estimate(data, "y", ["item", "model"]).notes for data in (rows, parts))
    assert "crossed_ids" in [note.code for note in spread]
    assert spread == local


def test_reused_labels_stay_quiet_where_size_goes_with_the_effect():
    rng, ids = np.random.default_rng(0), numbered(np.arange(2, 60))
    for _ in range(50):
        noise = (rng.lognormal(size=len(ids["label"])) - np.exp(0.5)) * (1 + ids["label"])
        assert not notes_on(y=ids["school"] + noise, **ids)
