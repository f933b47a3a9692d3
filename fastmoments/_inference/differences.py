"""Differences between each by-group and its base, with standard errors and p-values."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Ints, Numbers
from .._base.errors import InputError
from .._compiled.reduction.jobs import Values
from .._data.grouping.by_groups import ByGroups
from .._data.sources.categories import Categories, spelled
from .._options.estimating import Base
from .._options.model import Model
from .doubts import bears_no_test, is_weak
from .intervals import t_p_values
from .statistics import STATISTICS


def _chosen(base: Base, values: Sequence[str], categories: Categories) -> int:
    """The position of the base's value, which may be given by its label in the file."""
    if len(values) < 2:
        raise InputError(f"compare needs two values of {base.column!r}, and the data have fewer.")
    if base.value is None:
        return 0
    wanted, labels = spelled(base.value), categories.agreed_labels()
    for names in values, [labels.get((base.column, value)) for value in values]:
        if names.count(wanted) == 1:
            return names.index(wanted)
    shown = ", ".join(values if len(values) <= 20 else [*values[:20], "..."])
    raise InputError(f"compare has {wanted!r}, but the values of {base.column!r} are: {shown}.")


def bases_of(base: Base, groups: ByGroups, model: Model, categories: Categories) -> Ints:
    """Each sample's base, which has its outcome and its other by-values. -1 if there is none."""
    at, outcomes = model.by.index(base.column), len(model.outcomes)
    ranks = groups.ranks()
    _, firsts = np.unique(ranks[at], return_index=True)
    values = groups.labels[at].take(firsts).to_pylist()
    spellings = [spelled(value) for value in values if value is not None]  # Missing comes last.
    is_base = ranks.pop(at) == _chosen(base, spellings, categories)
    others = np.column_stack([np.zeros(groups.size, np.int64), *ranks])
    strata = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    by_stratum = np.full(groups.size, -1)
    by_stratum[strata[is_base]] = np.flatnonzero(is_base)
    found = np.where(is_base, -1, by_stratum[strata])[:, None]
    return np.where(found < 0, -1, found * outcomes + np.arange(outcomes)).ravel()


@np.errstate(all="ignore")
def differences_of(values: Values, bases: Ints, hidden: Numbers) -> Values:
    """Each sample less its base. `values` has each statistic's `_diff_variance`."""
    found, weak = Values(), is_weak(values)
    uncompared = ((bases < 0) | hidden | hidden[bases])[:, None]
    for name in (name for name in STATISTICS if name in values):
        absent = uncompared | weak | weak[bases] if STATISTICS[name].is_shape else uncompared
        difference = np.where(absent, np.nan, values[name] - values[name][bases])
        blank = np.full_like(difference, np.nan)
        df, of_difference = (values.get(name + end, blank) for end in ("_df", "_diff_variance"))
        variance = np.square(values[f"{name}_se"])
        if_independent = np.where(np.isnan(difference), np.nan, variance + variance[bases])
        se = np.where(np.isnan(difference), np.nan, np.sqrt(of_difference))
        share, base_share = variance / if_independent, variance[bases] / if_independent
        welch = 1 / (share**2 / df + base_share**2 / df[bases])
        # Equal samples differ by rounding alone, which bears no test.
        t = np.where(se > 1e-11 * np.sqrt(if_independent), difference / se, np.nan)
        found |= {f"{name}_diff": difference, f"{name}_diff_se": se}
        untested = bears_no_test(values, name)
        found[f"{name}_diff_p"] = np.where(untested | untested[bases], np.nan, t_p_values(t, welch))
    return found
