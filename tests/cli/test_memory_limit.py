"""The command under `ulimit -v`: a result, or a last line that says why there is none."""

import sys

import pytest

from helpers import python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")

LIMITED = """
import os, resource
from fastmoments._cli import main
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_AS, ({megabytes} * 10**6,) * 2)
{change}
main.program()
"""


def limited(megabytes, *arguments, change=""):
    script = LIMITED.format(megabytes=megabytes, change=change)
    return python("-c", script, "estimate", "--threads", "2", *arguments)


@pytest.mark.parametrize("megabytes", [700, 1600])
@pytest.mark.slow
def test_small_data_fit_in_little_address_space(megabytes, command):
    _, expected, _ = command("estimate", "--example", "wages")
    done = limited(megabytes, "--example", "wages")
    assert (done.returncode, done.stdout, done.stderr) == (0, expected, "")


@pytest.mark.parametrize(("megabytes", "change"), [(250, ""), (700, "main.main = os.abort")])
def test_a_library_that_cannot_load_or_that_aborts_gives_a_message(megabytes, change):
    done = limited(megabytes, "--example", "wages", change=change)
    last = done.stderr.splitlines()[-1]
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert last.startswith("fastmoments: error:")
    assert "Out of memory" in last


def test_the_status_is_passed_on():
    assert limited(700, "--no-such-flag").returncode == 2
