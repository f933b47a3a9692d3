"""Which outcomes are read and fitted, and how they are paired."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ..._base.threads import Pool, Stage
from ..._data.rows import Rows, read_rows
from ..._data.sources.source import Source
from ..._engines.parts import Parts
from ..._options.model import Model, Pairing
from ..._pipeline.analysis import Call


def _with_gaps(source: Source, model: Model, pool: Pool) -> set[str]:
    """The outcomes that some row lacks."""
    found = set[str]()

    def look(rows: Rows) -> None:
        columns = zip(model.outcomes, rows.outcomes, strict=True)
        found.update([name for name, y in columns if np.isnan(y).any()])

    read_rows(source, model, pool, Stage(look))
    return found


def paired(parts: Parts, call: Call) -> Call:
    """The call whose outcomes are the pairs.

    Covariates are fitted on the rows that have both outcomes of a pair. So an outcome is fitted
    once for all of its partners that have no gaps, and once more for each of the others.
    """
    model, names = call.model, call.model.outcomes
    gaps = set(names) if model.covariates else set()
    if gaps and len(names) > 2:  # One more pass may spare many fits.
        without_covariates = replace(model, covariates=(), categorical=())
        gaps = set[str]().union(*parts.each(_with_gaps, without_covariates))
    numbers: dict[tuple[str, str | None], int] = {}

    def position(name: str, partner: str) -> int:
        return numbers.setdefault((name, partner if partner in gaps else None), len(numbers))

    pairs = list(combinations(names, 2))
    positions = tuple((position(y, z), position(z, y)) for y, z in pairs)
    read, only_with = zip(*numbers, strict=True)
    outcomes = tuple(f"{y} & {z}" for y, z in pairs)
    model = replace(model, outcomes=outcomes, pairing=Pairing(read, positions), only_with=only_with)
    return call._replace(model=model, options=replace(call.options, outcomes=names))
