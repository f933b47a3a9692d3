"""Without generated machine code, the interpreter gives the same results, with one warning."""

import warnings

import numpy as np
import pytest

import fastmoments as fm
from fastmoments._compiled.compiler import machine_code
from fastmoments._compiled.reduction import jobs, refitting
from fastmoments._inference import replicates
from helpers import assert_same_table
from panels import workers

ROWS = workers()
PANEL = fm.simulate([40, (1, 6)], distributions="exponential")
WEIGHTS = np.arange(40.0) % 5  # Some groups are out of the sample.
CALLS = [
    lambda: fm.estimate_csr(PANEL.y, PANEL.offsets, se=True),
    lambda: fm.estimate_csr(PANEL.y, PANEL.offsets, weights=WEIGHTS, weighting="anova"),
    lambda: fm.estimate(ROWS, "y", ["firm", "worker"], estimator="leave-out"),
    lambda: fm.estimate(ROWS, "y", ["firm", "worker"], time="year", serial_lags=1, order=2),
]


@pytest.fixture
def forget_code(monkeypatch):
    """Call it to make the next call generate its code anew."""

    def forget():
        jobs._plan.cache_clear()
        refitting._loop.cache_clear()

    monkeypatch.setattr(machine_code, "_failures", [])
    yield forget
    forget()


@pytest.mark.parametrize(
    ("module", "name"), [(machine_code.binding, "create_mcjit_compiler"), (machine_code, "_Writer")]
)
def test_the_interpreter_stands_in(module, name, forget_code, monkeypatch):
    def fail(*_):
        raise RuntimeError("no target")

    monkeypatch.setattr(replicates, "MANY_GROUPS", 10)  # The jackknife asks for a loop too.
    expected = [call().to_arrow() for call in CALLS]
    assert not machine_code._failures

    forget_code()
    monkeypatch.setattr(module, name, fail)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        found = [call().to_arrow() for call in CALLS]
    (warning,) = caught
    assert "no target" in str(warning.message)
    assert len(machine_code._failures) > len(CALLS)
    for table, wanted in zip(found, expected, strict=True):
        assert_same_table(table, wanted)
