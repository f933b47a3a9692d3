"""Calls in which every two values of an analysis's options meet, on data that raise doubts.

The options are those that the analysis declares. A switch, a choice, a whole number or a column
gets its values from its declaration, so a new option joins with no edit here. `VALUES` has those
that a declaration cannot tell, such as which columns are outcomes.
"""

import csv
import random
from functools import cache
from itertools import combinations, product

import numpy as np
import pyarrow as pa

import fastmoments as fm

AWKWARD = "<b>&|$x_"  # Markup in HTML, Markdown and LaTeX.
# The first value of each is the plainest. Other options also take their default.
NEEDED = {
    "y": ["skewed", "passed", ["skewed", "wild", "flat"], ["y", "log(drifting)", "gappy"]],
    "levels": ["worker", ["firm", "worker"]],
    "factors": [["worker", "rater"], ["firm", "year"]],
}
VALUES = {
    "by": ["sector", ["late", "sector"]],
    "compare": ["sector", {"late": 1}],
    "covariates": [["x", "twice_x", "w"]],
    "categorical": ["year"],
    "weights": ["w"],
    "time": ["year"],
    "time_format": ["%Y"],
    "where": ["x < 1.2"],
    "variances": [[2, 1], [3, 2, 1]],
    "min_count": [5],
    "serial_lags": [0, 1],
    "level": ["firm"],
    "delimiter": ["|"],
    "encoding": ["cp1252"],
    "na_values": [["-"]],
}
ANY_COLUMN = "area"  # For other options that name a column. It is constant within firms.
OF_TEXT_FILES = {"delimiter", "decimal", "encoding", "skip_rows", "na_values"}
LEFT_OUT = {"scheduler", "sheet"}  # They need extras: see tests/engines and tests/sources.
OUTCOMES = {  # For the analyses that take only several, or only one.
    "correlations": [["y", "passed"], *NEEDED["y"][2:]],
    "effects": ["y", "passed", "wild", "flat", "gappy"],
}
# What an option may be refused without: `compare` needs `by`, for example.
PREREQUISITES = ("by", "covariates", "levels", "se", "time", "weighting")


@cache
def panel():
    """Four workers in each of 62 firms, for nine years, with gaps. One sector has two firms."""
    rng = np.random.default_rng(0)
    firm, seat, year = np.indices((62, 4, 9)).reshape(3, -1)
    worker, rows = 4 * firm + seat, len(firm)
    rater = (worker * 5 + year) % 17
    own = rng.normal(size=248)[worker]
    effect = rng.normal(size=62)[firm] + own
    noise, x = rng.normal(size=(2, rows))
    y = 4 + effect + rng.normal(size=17)[rater] / 2 + x / 2 + noise
    numbers = {
        "y": y,
        "passed": 1.0 * (2 * effect + noise > 2),
        "skewed": effect + 3 * (own > 0.5) * np.sign(noise),  # Spread goes with effect and size.
        "wild": y + 40 * (firm == 7),
        "flat": rng.normal(size=rows),
        "drifting": 8 + effect + rng.normal(size=(248, 9)).cumsum(axis=1).ravel(),
        "gappy": y / 2 + rng.exponential(size=rows),
        "x": x,
    }
    columns = {name: values.round(2) for name, values in numbers.items()}
    columns["gappy"] = pa.array(columns["gappy"], mask=rng.random(rows) < 0.1)
    columns |= {"firm": firm, "worker": worker, "rater": rater, "area": firm // 2}
    columns |= {"year": 2000 + year, "late": year // 5}
    columns |= {"twice_x": 2 * columns["x"], "w": 1.0 + firm % 4}
    columns["sector"] = np.where(firm > 59, "tiny", np.where(firm % 2, "métal", AWKWARD))
    return pa.table(columns).filter(rng.random(rows) < np.where(own > 0.5, 0.5, 0.97))


def values_of(analysis):
    """The values to try for each of an analysis's keywords, starting with the plainest."""
    found = {}
    for keyword, option in analysis.keywords.items():
        if keyword in NEEDED:
            found[keyword] = NEEDED[keyword]
        elif keyword not in LEFT_OUT:
            others = VALUES.get(keyword) or _declared_values(option)
            default = None if option.default == () else option.default
            found[keyword] = [default, *(value for value in others if value != default)]
    found["y"] = OUTCOMES.get(analysis.name, found["y"])
    return found


def _declared_values(option):
    if option.choices:
        return list(option.choices)
    by_type = {bool: [False, True], int: [option.least + 1], str: [ANY_COLUMN]}
    return by_type[option.takes]  # An option of any other type needs a row in VALUES.


class Plan:
    """Proposes calls until every pair of values has met in one that gave a result.

    A setting is a keyword with the position of its value. When a call is refused, the settings
    that caused it are kept apart from then on. A pair that no call can hold ends in `refused`.
    """

    def __init__(self, analysis, without=()):
        self.analysis = analysis
        self.values = {k: values for k, values in values_of(analysis).items() if k not in without}
        self.random = random.Random(analysis.name)
        settings = [[(k, i) for i in range(len(values))] for k, values in self.values.items()]
        pairs = (pair for both in combinations(settings, 2) for pair in product(*both))
        self.unmet = dict.fromkeys(map(frozenset, pairs))  # A set that keeps its order.
        self.conflicts, self.refused = [], []

    def keywords(self, chosen):
        """A call's keywords, without those that are at their defaults."""
        return {k: self.values[k][i] for k, i in chosen.items() if i or k in NEEDED}

    def _is_accepted(self, chosen):
        """Whether the options go together, as far as is known without running the call."""
        if any(conflict <= chosen.items() for conflict in self.conflicts):
            return False
        try:
            self.analysis.checked(self.keywords(chosen))
        except fm.InputError:
            return False
        return True

    def _plainest_with(self, pair):
        """An accepted call with two settings, and as few others as it takes. Or else None."""
        start = dict.fromkeys(self.values, 0) | dict(pair)
        free = [k for k in PREREQUISITES if k in start and k not in dict(pair)]
        others = [(k, i) for k in free for i in range(1, len(self.values[k]))]
        more = (some for count in range(4) for some in combinations(others, count))
        return next(filter(self._is_accepted, (start | dict(some) for some in more)), None)

    def _filled(self, chosen, pair):
        """Change each other keyword to the value that meets the most unmet pairs."""
        free = [keyword for keyword in self.values if keyword not in dict(pair)]
        for keyword in 2 * self.random.sample(free, len(free)):
            others = [setting for setting in chosen.items() if setting[0] != keyword]

            def gain(position, keyword=keyword, others=others):
                pairs = (frozenset({(keyword, position), other}) for other in others)
                return sum(pair in self.unmet for pair in pairs)

            for position in sorted(range(len(self.values[keyword])), key=gain, reverse=True):
                if position == chosen[keyword] or self._is_accepted(chosen | {keyword: position}):
                    chosen[keyword] = position
                    break
        return chosen

    def _gives_result(self, chosen, attempt):
        if succeeded := attempt(self.keywords(chosen)):
            for pair in combinations(chosen.items(), 2):
                self.unmet.pop(frozenset(pair), None)
        return succeeded

    def _conflict_in(self, chosen, attempt):
        """The settings of a refused call that are left when all that can be is made plain."""
        for keyword in [keyword for keyword, position in chosen.items() if position]:
            plainer = chosen | {keyword: 0}
            if self._is_accepted(plainer) and not self._gives_result(plainer, attempt):
                chosen = plainer
        return {setting for setting in chosen.items() if setting[1]}

    def carry_out(self, attempt):
        """Hand keywords to `attempt`, which returns whether the call gave a result."""
        while self.unmet:
            pair = self.random.choice(list(self.unmet))
            if not (chosen := self._plainest_with(pair)):
                del self.unmet[pair]
                self.refused.append({k: self.values[k][i] for k, i in pair})
            elif not self._gives_result(chosen := self._filled(chosen, pair), attempt):
                self.conflicts.append(self._conflict_in(chosen, attempt))


def as_text_file(rows, keywords, folder):
    """The rows in a file that is written as the keywords say."""
    path, decimal = folder / "rows.csv", keywords.get("decimal", ".")

    def spelled(value):
        if value is None:
            return keywords.get("na_values", [""])[0]
        return str(value).replace(".", decimal) if isinstance(value, float) else value

    with path.open("w", encoding=keywords.get("encoding", "utf-8"), newline="") as file:
        file.write("A title\n" * keywords.get("skip_rows", 0))
        writer = csv.writer(file, delimiter=keywords.get("delimiter", ";"))
        writer.writerow(rows.column_names)
        writer.writerows(zip(*(map(spelled, c) for c in rows.to_pydict().values()), strict=True))
    return path


def called(function, rows, keywords, folder):
    """The result of a public function. Keywords that describe a text file get such a file."""
    data = as_text_file(rows, keywords, folder) if OF_TEXT_FILES & keywords.keys() else rows
    return getattr(fm, function)(data, **keywords)
