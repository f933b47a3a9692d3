"""The calls that were quickest in an earlier release, side by side with it."""

import io
import shutil
import subprocess
import sys
import zipfile
from collections.abc import Iterator

from benchmarks.harness import ROOT, Run
from benchmarks.speed.findings import OURS, Finding, costs
from benchmarks.speed.regressions import CALLS, side_by_side

RELEASE = "59291ba"


def earlier_release(run: Run) -> Iterator[Finding]:
    """It comes from git's history. The page shows the worst ratio of each kind of call."""
    line = ["git", "archive", "--format=zip", RELEASE, "fastmoments"]
    found = shutil.which("git") and subprocess.run(line, cwd=ROOT, capture_output=True, check=False)
    if not found or found.returncode:
        print(f"Commit {RELEASE} is not at hand, so it is not timed.", file=sys.stderr)
        return
    zipfile.ZipFile(io.BytesIO(found.stdout)).extractall(checkout := run.scratch / RELEASE)
    kinds, other = ("CSR, three levels", "small"), f"release {RELEASE}"
    names = [name for name in CALLS if name.startswith(kinds)]
    findings = [
        costs(name, {OURS: ours, other: theirs}, other, 1.1)
        for name, ours, theirs in side_by_side(checkout, names, 500 if run.tiny else run.shrink)
    ]
    for kind in kinds:
        own = [finding for finding in findings if finding.case.startswith(kind)]
        *better, worst = sorted(own, key=lambda finding: finding.ratio)
        yield from better
        yield worst._replace(case=f"{worst.case} (the worst of {len(own)})").in_table("targets")


CASES = (earlier_release,)
