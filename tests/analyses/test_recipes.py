"""Changes that a maintainer might try. Each either works in full or fails loudly."""

import json
import shutil
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastmoments as fm
from exact_expectation import DESIGNS, TRUTH, expectation, filled
from fastmoments._analyses.moments import ANALYSIS, Method, WeightingName, solving, weightings
from fastmoments._analyses.moments.weightings import Weighting, Weights
from fastmoments._base.threads import Pool
from fastmoments._compiled.compiler.layout import UnmergeableSumError
from fastmoments._compiled.compiler.members import Members, symbol_for
from fastmoments._compiled.reduction.jobs import Job, Reducer
from fastmoments._compiled.reduction.nested import Nested
from fastmoments._compiled.reduction.sums import Portion
from fastmoments._data.grouping.samples import Shard, no_drops
from fastmoments._options.model import Model
from fastmoments._pipeline.study import Study
from helpers import MOMENTS, WEIGHTINGS, assert_same, figures, flatten, python
from naive import general as naive_general
from panels import schools


def cubed(member):
    return Weights(centring=member.size, outer=member.size**3)


def rooted(member):
    return Weights(centring=member.size**0.5, outer=member.size**0.3, scale=member.size**-0.25)


def tempered(member):
    """The recipe's example, in docs/internals.md."""
    weight = member.size / (member.size + 4.0)
    return Weights(centring=weight, outer=weight)


def test_a_weighting_is_more_than_a_name():
    with pytest.raises(fm.InputError, match="weighting='cubed'"):
        fm.estimate_csr([1, 2, 4, 9], [0, 2, 4], weighting="cubed")
    with pytest.raises(TypeError, match="weights"):
        Weighting()
    assert get_args(WeightingName) == tuple(weightings.WEIGHTINGS)


@pytest.mark.parametrize("weights", [cubed, rooted, tempered])
@pytest.mark.slow
def test_a_new_weighting_needs_one_entry(weights, monkeypatch, small_blocks, command):
    name = weights.__name__
    monkeypatch.setitem(weightings.WEIGHTINGS, name, Weighting(weights))

    def exact(member):
        found = weights(weightings.MemberDesign(member.rows, None))
        return map(naive_general.Fraction, found)

    monkeypatch.setitem(naive_general.RULES, name, lambda member: tuple(exact(member)))
    panel = filled(DESIGNS[3], np.random.default_rng(0))
    result = fm.estimate_csr(*flatten(panel), weighting=name, fourth_moment="within")
    assert_allclose(figures(result, MOMENTS), naive_general.estimate(panel, name, "within"), 1e-9)
    assert_allclose(expectation(DESIGNS[2], TRUTH[:2], weighting=name)[:, :3], TRUTH[:2], 1e-9)
    assert f"{name} weighting" in command("estimate", "--example", "wages", "--weighting", name)[1]

    rows, levels = schools(), ["school", "class"]
    expected = fm.estimate(rows, "y", levels, weighting=name, se=True)
    small_blocks()
    backward = rows.take(np.arange(len(rows))[::-1])
    assert_same(fm.estimate(backward, "y", levels, weighting=name, se=True), expected, 1e-8)


class SomeSums:
    """Formulas for sums over cells, of size^j times the deviation of the mean to the power k."""

    def __init__(self, *powers):
        self.powers = powers

    def cell_record(self, cell):
        return None

    def parent_of(self, member):
        members = Members(member, guide=symbol_for(1.0))
        mean = members.total(members.mean).constant / members.count
        size, deviation = members.each(member.size), members.mean - mean
        sums = [members.total(size**j * deviation**k).constant for j, k in self.powers]
        return members.parent(mean, sums)

    def solve(self, sample, censuses):
        return [{f"sum{i}": own for i, own in enumerate(sample.record)}] * 2


def reducer_of(panel, job):
    data = Nested([*panel.offsets, np.array([0, len(panel.offsets[0]) - 1])], y=panel.y)
    return Reducer(Portion(np.zeros(1, np.int64), data), job)


def job_for(*powers):
    return Job(SomeSums(*powers), 1, False, tuple(f"sum{i}" for i in range(len(powers))), {})


@pytest.mark.parametrize("more", [0, 2, 9])
def test_more_columns_follow_from_asking_for_their_sums(more, small_blocks):
    small_blocks()
    powers = [(1, 2), *((2 + i, i % 5) for i in range(more))]
    panel, job = fm.simulate([50, (1, 9)], variances=[100, 1]), job_for(*powers)
    sizes = np.diff(panel.offsets[0])
    means = np.add.reduceat(panel.y, panel.offsets[0][:-1]) / sizes
    with Pool(1) as pool:
        sums = reducer_of(panel, job).sums(pool)
    found = [own[0, 0] for own in job.values(sums, job.names).values()]
    expected = [np.sum(sizes ** float(j) * (means - means.mean()) ** k) for j, k in powers]
    assert_allclose(found, expected, rtol=1e-10)


def test_a_sum_that_cannot_merge_is_refused_when_the_program_is_built():
    with pytest.raises(UnmergeableSumError, match="power 5"):
        _ = job_for((0, 5)).plan


@pytest.mark.parametrize("weighting", [*WEIGHTINGS, "precision"])
def test_the_generated_loop_and_the_interpreter_agree_on_every_column(weighting):
    job = solving.job_for(Method(weighting=weighting), 1, False)
    panel = fm.simulate([37, (1, 9)], distributions="exponential")
    reducer = reducer_of(panel, job)
    with Pool(1) as pool:
        looped = reducer.sums(pool)
    interpreted = job.merge_at(1, reducer.unit_rows(1, 0, 37, np.zeros(37, np.int64)))
    first, second = (job.values(sums, job.names) for sums in (looped, interpreted))
    for name in job.names:
        assert_allclose(first[name], second[name], rtol=1e-10, err_msg=name)


@pytest.mark.slow
def test_a_new_statistic_needs_one_row(tmp_path):
    copy = shutil.copytree(fm.__path__[0], tmp_path / "fastmoments")
    row = '    Statistic("tilt", 3, "tilt", lambda level: level.mu3 / level.mu2, dimension=1),\n'
    table = copy / "_inference" / "statistics.py"
    table.write_text(table.read_text().replace(")\nSTATISTICS =", f"{row})\nSTATISTICS ="))
    script = """
import json, fastmoments as fm
wages = fm.datasets.load("wages")
r, low = (fm.estimate(wages, "lwage", "nr", se=True, order=k) for k in (4, 2))
level = r["residual"]
assert level.tilt == level.mu3 / level.mu2 and level.se["tilt"] > 0
assert level.interval("tilt")[0] < level.tilt == r.to_dict()["levels"][1]["tilt"]
assert abs(r.covariance([(1, "tilt")])[0, 0] / level.se["tilt"] ** 2 - 1) < 1e-9
for shown in repr, fm.Moments.to_markdown, fm.Moments.to_latex, fm.Moments._repr_html_:
    assert "tilt" in shown(r).lower() and "tilt" not in shown(low).lower()
assert low[0].tilt != low[0].tilt
print(json.dumps([r.covariance().tolist(), r.to_arrow().column_names]))
"""
    done = python("-c", script, env={"PYTHONPATH": tmp_path}, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    covariance, columns = json.loads(done.stdout)
    before = fm.estimate(fm.datasets.load("wages"), "lwage", "nr", se=True)
    assert_allclose(covariance, before.covariance(), rtol=1e-9)
    assert [name for name in columns if "tilt" not in name] == before.to_arrow().column_names
    assert [name for name in columns if "tilt" in name] == ["tilt", "tilt_se", "tilt_df"]


class Restless:
    """Shards that answer in another order each time, or come to hold other groups."""

    def __init__(self, panel, pool, renamed=False):
        self.pool, self.renamed, self.calls, self.shards = pool, renamed, 0, []
        (offsets,) = panel.offsets
        for i, (a, b) in enumerate([(0, 10), (10, 35), (35, 40)]):
            nested = [offsets[a : b + 1] - offsets[a], np.array([0, b - a])]
            data = Nested(nested, y=panel.y[offsets[a] : offsets[b]])
            self.shards.append(Shard((i,), [], [data], no_drops(1, MODEL)))

    def map(self, step, argument):
        self.calls += 1
        self.shards = [*self.shards[1:], self.shards[0]]
        if self.renamed and self.calls > 1:
            self.shards[0] = self.shards[0]._replace(name=(9,))
        return [step(shard, argument, self.pool) for shard in self.shards]


MODEL = Model.for_offsets(None, 1)


def test_shards_may_swap_places_but_not_change():
    panel = fm.simulate([40, (2, 9)], distributions="exponential")
    expected = fm.estimate_csr(panel.y, panel.offsets, se=True)
    with Pool(1) as pool:
        found = ANALYSIS.solve(Study.of(ANALYSIS, MODEL, Method(se=True), Restless(panel, pool)))
        assert_same(found[0], expected)
        with pytest.raises(fm.InputError, match="divided among the workers"):
            ANALYSIS.solve(Study.of(ANALYSIS, MODEL, Method(se=True), Restless(panel, pool, True)))
