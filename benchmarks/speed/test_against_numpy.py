"""`estimate_csr` beside NumPy's `reduceat`, as pytest-benchmark's own table.

    python -m pytest benchmarks

It reports the ratio and asserts only that the answers agree. FASTMOMENTS_ROWS sets the size.
"""

import os

import pytest

import fastmoments as fm
from benchmarks.speed import peers


@pytest.fixture(scope="module")
def arrays():
    groups = int(os.environ.get("FASTMOMENTS_ROWS", 50_000_000)) // 20
    panel = fm.simulate([groups, (3, 37)], distributions="exponential")
    return panel.y, *panel.offsets


@pytest.mark.benchmark(warmup=True, warmup_iterations=1, min_rounds=15)
def test_fastmoments(benchmark, arrays):
    peers.check(peers.scalar_loop(*arrays), benchmark(fm.estimate_csr, *arrays))


@pytest.mark.benchmark(warmup=True, warmup_iterations=1, min_rounds=15)
@pytest.mark.parametrize("variant", range(2))
def test_numpy_reduceat(benchmark, arrays, variant):
    peer = peers.numpy_peers(*arrays)[variant]
    benchmark(peer.call)
    peers.check(peer, fm.estimate_csr(*arrays))
