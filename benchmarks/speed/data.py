"""The data of the speed cases. Earlier releases are timed on them too, so only public names do."""

from typing import Any

import numpy as np
import pyarrow as pa

import fastmoments as fm

YEARS, ABSENT = 10, 0.07
OUTCOMES = ["y", "y2", "y3", "y4"]
STUDY: dict[str, Any] = {
    "covariates": ["age", "age^2"],
    "categorical": "year",
    "by": "cohort",
    "se": True,
    "time": "year",
}


def skewed_panel(*sizes: Any) -> fm.Simulation:
    """Nested groups, in which every level is exponential with a variance of 1."""
    return fm.simulate(list(sizes), distributions="exponential")


def lognormal_sizes(rng: np.random.Generator, groups: int) -> Any:
    """Sizes around 200."""
    return np.ceil(rng.lognormal(np.log(200) - 0.5, 1, groups)).astype(int)


def panel(persons: int, years: int = YEARS, by_wave: bool = False, first: int = 0) -> pa.Table:
    """Persons from number `first` on. Their effects and the residuals have a variance of 1."""
    rng = np.random.default_rng(first)
    if by_wave:
        year, person = np.indices((years, persons)).reshape(2, -1)
    else:
        person, year = np.indices((persons, years)).reshape(2, -1)
    kept = rng.random(len(year)) >= ABSENT
    person, year = person[kept], year[kept]
    columns = {
        "person": first + person,
        "year": 2000 + year,
        "age": rng.integers(20, 55, persons)[person] + year,
        "cohort": rng.integers(0, 4, persons)[person],
        "y": rng.exponential(size=persons)[person] + rng.exponential(size=len(year)),
    }
    return pa.table(columns)


def full_panel(persons: int, years: int = YEARS) -> pa.Table:
    """A `panel` with what any analysis needs: more outcomes, weights, and firms without effects."""
    rows, rng = panel(persons, years), np.random.default_rng(1)
    for name in OUTCOMES[1:]:
        rows = rows.append_column(name, [rows["y"].to_numpy() + rng.normal(size=len(rows))])
    weights = rng.uniform(0.5, 2, persons)[rows["person"].to_numpy()]
    firms = rng.integers(0, max(persons // 50, 10), len(rows))
    return rows.append_column("weight", [weights]).append_column("firm", [firms])


def staggered(rows: pa.Table, years_later: Any) -> pa.Table:
    """Move each row's year on, so that persons do not share their waves."""
    years = rows["year"].to_numpy() + years_later
    return rows.set_column(rows.column_names.index("year"), "year", [years])


def shuffled(rows: pa.Table) -> pa.Table:
    """The same rows in no order."""
    return rows.take(np.random.default_rng(0).permutation(len(rows)))


def with_cohorts(rows: pa.Table, groups_in_each: int) -> pa.Table:
    """Consecutive groups share a cohort."""
    return rows.append_column("cohort", [np.asarray(rows["group"]) // groups_in_each])


def uuids(count: int) -> pa.Array:
    """Random ids such as 3f2b8c1e-9a47-d0e5-b6c2-71f08e4a5d93."""
    digits = np.frombuffer(b"0123456789abcdef", np.uint8)
    text: Any = digits[np.random.default_rng(0).integers(0, 16, (count, 36))]
    text[:, [8, 13, 18, 23]] = ord("-")
    return pa.array(text.view("S36").ravel()).cast(pa.large_string())


def with_covariates(groups: int, numeric: int = 0, **sizes: int) -> pa.Table:
    """Sorted rows, 20 to a group on average, whose outcome moves with each covariate."""
    rows, rng = skewed_panel(groups, (3, 37)).to_arrow(), np.random.default_rng(0)
    y, columns = np.asarray(rows["y"]).copy(), {}
    for j in range(numeric):
        columns[f"x{j}"] = rng.normal(size=len(y))
        y += columns[f"x{j}"] / (j + 1)
    for name, size in sizes.items():
        columns[name] = rng.integers(0, size, len(y))
        y += rng.normal(size=size)[columns[name]]
    return pa.table({"group": rows["group"], "y": y, **columns})


def crossed_rows(rows: int) -> pa.Table:
    """Rows in no order, with 25 for a unit of factor a and 500 for one of b. Variances are 1."""
    rng = np.random.default_rng(0)
    columns = {"y": rng.standard_normal(rows)}
    for name, units in ("a", rows // 25), ("b", max(rows // 500, 10)):
        columns[name] = rng.integers(0, units, rows)
        columns["y"] += rng.standard_normal(units)[columns[name]]
    return pa.table(columns)
