"""Every way from rows to cells gives the cells of a plain group-by, with any number of threads."""

import gc
import weakref

import numpy as np
import pyarrow as pa
import pytest

import fastmoments as fm
from fastmoments._base.arrays import read_only
from fastmoments._base.threads import Pool
from fastmoments._compiled.kernels.cell_sums import (
    CENTRE,
    COUNT,
    DROPPED,
    FIELDS,
    REFUSED,
    SOME_DROPPED,
    SUM1,
    SUM4,
    sum_cells,
)
from fastmoments._compiled.kernels.partitions import PARTITIONS
from fastmoments._data.grouping import batches, scattered, stores
from fastmoments._data.sources import frames, source
from fastmoments._data.sources.source import Source
from fastmoments._engines.parts import read_part
from fastmoments._options.model import Model
from fastmoments._options.reading import Reading
from helpers import assert_same

BATCH, ROWS, GROUPS = 2048, 14_000, 3000


@pytest.fixture
def used(monkeypatch):
    """Let small batches count as large. Gives the names of the stores that take them."""
    for module in frames, source:
        monkeypatch.setattr(module, "BATCH_ROWS", BATCH)
    monkeypatch.setattr(batches, "LARGE", BATCH // 2)
    monkeypatch.setattr(batches, "_SAMPLE", 256)
    monkeypatch.setattr(scattered, "_BLOCK", 500)
    names = set()
    for store in stores.OrderedStore, scattered.HashedStore, scattered.DirectStore:

        def add(self, *arguments, add=store.add):
            names.add(type(self).__name__.removesuffix("Store"))
            return add(self, *arguments)

        monkeypatch.setattr(store, "add", add)
    return names


def layouts():
    """By name: the id columns, and the stores that they should pass through."""
    rng = np.random.default_rng(0)
    mixed, few = rng.integers(0, GROUPS, ROWS), rng.integers(0, 40, ROWS)
    wide, late = rng.integers(-(2**63), 2**63, GROUPS), np.arange(ROWS) > 3 * BATCH
    uuids = np.array([rng.bytes(18).hex() for _ in range(GROUPS)])
    runs, waves = np.sort(mixed), np.arange(ROWS) % GROUPS
    ragged = np.array([f"{'x' * (i % 80)}{i}" for i in range(GROUPS)])
    return {
        "sorted": ([runs], "Ordered"),
        "pairs": ([np.arange(ROWS) // 2], "Ordered"),
        "few dense": ([few - 7], "Ordered"),
        "few wide": ([wide[few]], "Ordered"),
        "few in two columns": ([few % 5, uuids[few]], "Ordered"),
        "text in runs": ([uuids[runs]], "Ordered"),
        "ragged text in runs": (
            [runs // 50, pa.array(ragged[runs], mask=runs % 7 == 0)],
            "Ordered",
        ),
        "two texts in runs": ([uuids[runs // 7], ragged[runs // 5 % 100]], "Ordered"),
        "text in runs, then not": (
            [uuids[np.where(np.arange(ROWS) % BATCH > 300, mixed, runs)]],
            "Ordered",
        ),
        "dense": ([mixed - 100], "Direct"),
        "dense with gaps": ([2 * (mixed // 2)], "Direct"),
        "dense at the top": ([2**63 - 1 - mixed], "Direct"),
        "dense at the bottom": ([-(2**63) + mixed], "Direct"),
        "waves": ([waves], "Direct"),
        "waves downward": ([-waves], "Direct"),
        "always new": ([np.arange(ROWS)], "Direct"),
        "sorted, then dense": ([np.where(late, mixed, runs)], "Ordered Direct"),
        "dense, then sorted": ([np.where(late, runs, mixed)], "Direct"),
        "dense, then few": ([np.where(late, few, mixed)], "Direct"),
        "dense, then wide": ([np.where(late, wide[mixed], mixed)], "Direct Hashed"),
        "dense, then missing": ([pa.array(mixed, mask=late & (few == 0))], "Direct Hashed"),
        "wide": ([wide[mixed]], "Hashed"),
        "wide, then sorted": ([wide[np.where(late, runs, mixed)]], "Hashed"),
        "floats": ([mixed / 8], "Hashed"),
        "text": ([uuids[mixed]], "Hashed"),
        "ragged text": ([ragged[mixed]], "Hashed"),
        "text that widens": (
            [np.where(late & (few < 9), uuids[mixed], mixed.astype(str))],
            "Hashed",
        ),
        "two columns": ([mixed // 20, mixed], "Hashed"),
        "two columns, the first widens": (
            [pa.array(mixed // 20, mask=late & (few == 0)), mixed % 20],
            "Hashed",
        ),
        "three columns": ([mixed // 300, uuids[mixed // 10], wide[mixed]], "Hashed"),
    }


LAYOUTS = layouts()


def table_of(layout):
    rng = np.random.default_rng(1)
    ids = {f"id{i}": column for i, column in enumerate(LAYOUTS[layout][0])}
    y, z = 1e3 + rng.exponential(size=(2, ROWS))
    return pa.table({**ids, "y": y, "z": np.where(rng.random(ROWS) < 0.2, np.nan, z)}), tuple(ids)


def cells_of(table, levels, threads):
    model = Model(outcomes=("y", "z"), levels=levels)
    with Source(table, Reading(), labels_matter=True) as rows, Pool(threads) as pool:
        cells = read_part(rows, model, None, len(levels), pool)[0]
    paths = list(zip(*(column.to_pylist() for column in cells.paths.labels()), strict=True))
    return paths, np.array([cells.sums(0), cells.sums(1)])


def assert_cells(cells, codes, y):
    dropped = np.isnan(y)
    assert (cells[:, COUNT] == np.bincount(codes, ~dropped)).all()
    assert (cells[:, DROPPED] == np.bincount(codes, dropped)).all()
    centred = np.where(dropped, 0, y - cells[codes, CENTRE])
    assert np.abs(centred).max() < 20
    expected = np.transpose([np.bincount(codes, centred**k) for k in (1, 2, 3, 4)])
    np.testing.assert_allclose(cells[:, SUM1 : SUM4 + 1], expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_cells_are_those_of_a_plain_group_by(layout, used):
    table, levels = table_of(layout)
    paths, sums = cells_of(table, levels, threads=1)
    assert used == set(LAYOUTS[layout][1].split())
    rows = list(zip(*(table[name].to_pylist() for name in levels), strict=True))
    assert len(paths) == len(set(rows))
    number = {path: i for i, path in enumerate(paths)}
    codes = np.array([number[row] for row in rows])
    lacks_id = np.array([None in row for row in rows])
    for name, cells in zip("yz", sums, strict=True):
        assert not cells[len(paths) :].any()
        assert_cells(cells[: len(paths)], codes, np.where(lacks_id, np.nan, table[name]))
    for threads in 2, 7:
        again = cells_of(table, levels, threads)
        assert again[0] == paths
        assert again[1][..., : DROPPED + 1].tobytes() == sums[..., : DROPPED + 1].tobytes()


@pytest.mark.parametrize("layout", ["waves", "few wide", "text", "two columns", "three columns"])
def test_estimates_are_those_of_one_small_batch(layout, request):
    table, levels = table_of(layout)
    plain = fm.estimate(table, "z", levels)
    request.getfixturevalue("used")
    assert_same(fm.estimate(table, "z", levels), plain, rtol=1e-7)


@pytest.mark.parametrize("threads", [1, 4])
@pytest.mark.parametrize("name", "yz")
@pytest.mark.parametrize(
    "layout", ["sorted", "few dense", "few wide", "dense", "waves", "wide", "two columns", "text"]
)
def test_the_first_infinity_is_named_on_every_path(layout, name, threads, used):
    table, levels = table_of(layout)
    values = table[name].to_numpy().copy()
    values[[5000, 5001, 9000]] = -np.inf, np.inf, np.inf
    table = table.drop_columns(name).append_column(name, [values])
    with pytest.raises(fm.InputError, match=rf"'{name}'.*5,?001|5,?001.*'{name}'"):
        fm.estimate_table(table, ["y", "z"], levels, threads=threads)


@pytest.mark.parametrize("step", [1, 10, 1000, 2**16, 2**32, 10**12, 2**48, 0.25])
def test_evenly_spaced_ids_fill_the_partitions_evenly(step):
    ids = (np.arange(20_000) * step).view(np.uint64)[None]
    for columns in [ids], [ids, ids]:
        counts = np.bincount(scattered.hashed_partitions(columns))
        assert counts.max() < 1.5 * 20_000 / PARTITIONS


def test_bits_do_not_depend_on_whether_runs_are_summed_in_place(used, monkeypatch):
    """With several threads, that is a matter of timing."""
    table, levels = table_of("sorted")
    expected, admit = cells_of(table, levels, threads=1)[1], stores.OrderedStore.admit

    def never_in_place(self, batch):
        admitted, batch.in_place = admit(self, batch), False
        return admitted

    monkeypatch.setattr(stores.OrderedStore, "admit", never_in_place)
    found = cells_of(table, levels, threads=1)[1]
    assert found[..., : DROPPED + 1].tobytes() == expected[..., : DROPPED + 1].tobytes()


@pytest.mark.parametrize("share", [0.01, 0.2, 0.9])
@pytest.mark.parametrize("most", [7, 37, 64, 3000])
def test_missing_values_leave_the_cells_of_the_rest(most, share):
    rng = np.random.default_rng(most)
    sizes = rng.integers(1, most + 1, 60_000 // most)
    offsets, codes = np.append(0, sizes.cumsum()), np.arange(len(sizes)).repeat(sizes)
    y = 1e3 + rng.exponential(size=len(codes))
    y[rng.random(len(y)) < share] = np.nan
    cells = np.empty((len(sizes), FIELDS))
    assert sum_cells(read_only(y), read_only(offsets), cells) == SOME_DROPPED
    assert_cells(cells, codes, y)
    assert not cells[cells[:, COUNT] == 0, CENTRE].any()
    for row in rng.integers(len(y), size=100):
        kept, y[row] = y[row], rng.choice([-np.inf, np.inf])
        assert sum_cells(read_only(y), read_only(offsets), cells) == REFUSED
        y[row] = kept


@pytest.mark.parametrize("se", [False, True])
def test_a_call_lets_go_of_the_data_without_the_garbage_collector(se):
    y, offsets = np.random.default_rng(0).normal(size=5000), np.arange(0, 5001, 5)
    fm.estimate_csr(y, offsets, se=se)  # Compiling leaves garbage of its own.
    y = y.copy()
    alive = weakref.ref(y)
    gc.disable()
    try:
        fm.estimate_csr(y, offsets, se=se)
        del y
        assert alive() is None
    finally:
        gc.enable()
