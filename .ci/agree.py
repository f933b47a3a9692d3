"""`agree.py A.json B.json TOLERANCE` fails unless only their floats differ, and by no more."""

import json
import sys
from pathlib import Path


def read(path):
    """A file's JSON with None for each float, and the floats."""
    floats = []
    rest = json.loads(Path(path).read_text(), parse_float=lambda text: floats.append(float(text)))
    return rest, floats


(rest, floats), (other_rest, other_floats) = map(read, sys.argv[1:3])
if rest != other_rest or not floats:
    sys.exit("The results differ in more than their floats, or have none.")
pairs = zip(floats, other_floats, strict=True)
worst = max(abs(a - b) / (max(abs(a), abs(b)) or 1) for a, b in pairs)
print(f"{len(floats)} floats differ by a relative {worst:.1e} at most.")
sys.exit(worst > float(sys.argv[3]))
