"""What a result can say about itself: the one table of notes.

A row says whether its code casts doubt on a number, whether it warns, and how it is worded.
The wording is some named sentences, which are templates for `str.format`.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from string import Formatter
from typing import Any, NamedTuple

from .errors import printable


@dataclass(frozen=True)
class Note:
    """Something to know about a result.

    Attributes
    ----------
    code
        The kind of note, such as "negative_variance".
    level
        The level that it concerns, or None for all levels.
    message
        The note in words.
    figures
        The numbers in the message, by name.
    """

    code: str
    level: str | None
    message: str
    figures: Mapping[str, float] = field(default_factory=dict, compare=False, repr=False)
    _say = ()  # The sentences that it was worded with. Notes alike in those differ in facts alone.

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", printable(self.message))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"figures": {}} | state)  # Older pickles have no figures.


class NoteKind(NamedTuple):
    """A row of the table."""

    sentences: dict[str, str]
    doubt: bool = False
    warns: bool = False
    brief: str = ""  # In a few words, if a table for a paper is to mark it.


def remark(brief: str = "", **sentences: str) -> NoteKind:
    """A note that says what was done, or gives advice."""
    return NoteKind(sentences, brief=brief)


def doubt(brief: str, **sentences: str) -> NoteKind:
    """A note that a number which was asked for is absent, or may not mean what it seems to."""
    return NoteKind(sentences, doubt=True, brief=brief)


def warning(brief: str, **sentences: str) -> NoteKind:
    """A doubt that also warns."""
    return NoteKind(sentences, doubt=True, warns=True, brief=brief)


def doubts() -> list[str]:
    """The codes that cast doubt on a number."""
    return sorted(code for code, kind in NOTES.items() if kind.doubt)


def _template(code: str, say: Sequence[str]) -> str:
    sentences = NOTES[code].sentences
    return " ".join([sentences[name] for name in say or list(sentences)[:1]])


def note(code: str, level: str | None = None, say: Sequence[str] = (), **facts: Any) -> Note:
    """Word a note with the sentences named in `say`, or else its first, filled in from `facts`."""
    figures = {name: fact for name, fact in facts.items() if type(fact) in (int, float)}
    worded = Note(code, level, _template(code, say).format(level=level, **facts), figures)
    vars(worded)["_say"] = tuple(say)
    return worded


class NoteOnEach(NamedTuple):
    """One note for many samples, with an array for each of its figures."""

    code: str
    level: str | None
    say: Sequence[str]
    figures: Mapping[str, Any]

    def __call__(self, sample: int, /) -> list[Note]:
        figures = {name: values.item(sample) for name, values in self.figures.items()}
        return [note(self.code, self.level, self.say, **figures)]

    def lines(self, samples: Any) -> Iterator[str]:
        """Some samples' notes as "code: message", without the cost of making each."""
        pieces: list[Iterable[str]] = []
        text = f"{self.code}: "
        for literal, name, spec, _ in Formatter().parse(_template(self.code, self.say)):
            text += literal + (printable(repr(self.level)) if name == "level" else "")
            if name and name != "level":
                pieces += [
                    repeat(text),
                    map(format, self.figures[name][samples].tolist(), repeat(spec or "")),
                ]
                text = ""
        return map("".join, zip(*pieces, repeat(text, len(samples)), strict=False))


# An analysis may add rows, or sentences to a row, from its own folder.
NOTES = {
    # On the estimates.
    "not_identified": warning(
        "not identified",
        no_rows="There are no rows with both {outcome!r} and all ids.",
        no_pairs="No {inner!r} unit has two rows at different times in {time!r}.",
        no_near_pairs="No {inner!r} unit has two rows at times at most {max_lag:,} apart in "
        "{time!r}.",
        fitted_away="The {moments} cannot be estimated: the fit takes so much of some level that "
        "they cannot be corrected for it. Use fewer covariates or categories.",
        adjusted_mean="The adjusted mean cannot be estimated: the dummies cannot be told apart "
        "from the by-groups, as when each category lies in one by-group. Leave that categorical "
        "out, or keep only by-groups that share categories.",
        moments="The {moments} of {level!r} cannot be estimated:",
        inner_cause="that depends on {cause!r}, whose note says why.",
        singular="its equations are too close to singular. Try the other fourth_moment.",
        few_units="it needs at least {order} {members}, and the sample has {groups}.",
        small_parents="no {parent!r} unit holds {order} or more {members}.",
        use_pooled="Use fourth_moment='pooled' or 'auto'.",
        no_two_parents="no {parent!r} unit holds 4 or more {members}, and no two hold 2 or more.",
        single_rows="every {parent!r} unit holds one row. Leave {parent!r} out of levels{or_move}. "
        "Levels name groups of rows, outermost first.",
        single_members="every {parent!r} unit holds a single {level!r}. The order of the levels "
        "looks reversed: list them outermost first, or leave one of the two out.",
        leave_out="Leave-out cannot estimate {level!r} at order {order}: it needs {needed}.",
        inner_leave_out="Leave-out cannot estimate {level!r} at order {order}: no {parent!r} unit "
        "holds {needed}.",
        try_lower="Try a lower order, or estimator='independent'.",
        try_independent="Try estimator='independent'.",
        extreme_weights="Leave-out cannot estimate every moment of {level!r}: two or three "
        "sampling weights dwarf all the others, and rounding would decide. Trim the weights.",
    ),
    "negative_variance": warning(
        "negative variance",
        estimate="The variance of {level!r} is estimated as {mu2:.4g}, so it has no SD, skewness "
        "or kurtosis.",
        report="An unbiased estimate can be negative when the true variance is near zero. Report "
        "the variance as it is, or leave the level out. A share or an ICC outside 0 to 1 has no "
        "meaning.",
        noisy="Do not report it: this weighting is too noisy for these sizes.",
        overfitted="Do not report it: the fit has taken out part of that level.",
        effects="The variance of {level!r} is estimated as {mu2:.4g} and taken as 0, so each of "
        "its effects is predicted as 0, with an SD of 0. That shows little evidence of effects, "
        "not that there are none.",
    ),
    "impossible_moments": warning(
        "impossible moments",
        estimate="The kurtosis of {level!r}, {kurtosis:.3g}, is below 1 + skewness squared, which "
        "no distribution allows.",
        noisy="Unbiased estimates do this when they are noisy.",
        noisy_or_dependent="Unbiased estimates do this when they are noisy or the components are "
        "not independent.",
        advice="Do not interpret these two.",
        advise_se="Do not interpret these two; se=True shows the noise.",
    ),
    "zero_variance": remark(
        text="{level!r} has no variance, so it has no skewness or kurtosis.",
    ),
    "weak_variance": doubt(
        "variance near zero",
        estimate="The variance of {level!r}, {mu2:.3g}, is not clearly above zero.",
        skewness="Its skewness divides by it, and is unusable.",
        both="Its skewness and kurtosis divide by it, and are unusable.",
        moments="Its moments are still as unbiased as the others.",
    ),
    "biased": doubt(
        "biased fourth moment",
        text="The fourth moment of {level!r} follows the paper to the letter and is biased. Use "
        "it to reproduce published figures, and fourth_moment='auto' otherwise.",
    ),
    "estimated_weights": remark(
        moments="The weights come from variances that were estimated from these data, so the "
        "moments are nearly unbiased, not exactly. Variances from elsewhere (variances=) make it "
        "exact.",
        effects="The variances ({variances}) were estimated with precision weights. effect_sd "
        "takes them as known.",
    ),
    "noisy_weighting": remark(
        text="The {level!r} units differ so much in size that weighting='precision' (--weighting "
        "precision) would cut the standard error of their variance by about {cut:.0%}.",
    ),
    "units_left_out": remark(
        units="The moments of {level!r} describe {used:,} of the {count:,} {members}: those "
        "{which}.",
        lower="A lower order uses more.",
    ),
    # On standard errors, and the checks of the model.
    "se_not_available": doubt(
        "some errors are unavailable",
        levels="{level!r} has no standard error for {statistics}: without one of the {outer!r} "
        "units, the estimate is not identified or a variance is not positive. That needs more "
        "groups.",
        lags="Some lags lack a standard error: without one of the {outer!r} units, too few of "
        "their pairs are left.",
    ),
    "few_groups": doubt(
        "few groups, so rough errors",
        levels="The standard errors rest on fewer than {enough} {outer!r} units. Intervals and "
        "p-values are rough for {statistics}.",
        lags="The standard errors of {which} lags rest on fewer than {enough} {outer!r} units. "
        "They are rough, above all for kurtosis.",
    ),
    "influential_group": remark(
        dominates="{who} gives over half of the jackknife variance of the {titles} of {level!r}.",
        without="Without it, the {changes}.",
        advice="Check its rows, and if they are right, report both values.",
        wild="Look in its rows for an error, or for a code such as 999999 that means missing.",
        lost_digits="Extreme values have cost the fourth moment of {level!r} its digits: rounding "
        "decides it, and the kurtosis too. Look for a code such as 999999 that means missing.",
    ),
    "selective_dropout": doubt(
        "dropout depends on the shocks",
        mean="The last change of the {inner!r} units that miss their next wave differs by "
        "{gap:+.3g} on average from that of those that stay (SE {se:.2g}).",
        spread="The {inner!r} units that miss their next wave had larger last changes than those "
        "that stay: their mean square is {ratio:.3g} times as large.",
        effect="The estimates use only those that stay, so they may be biased, most often toward "
        "too low a transitory variance. The intervals do not allow for this.",
    ),
    "model_mismatch": doubt(
        "the model check fails",
        fails="The model of independent effects fails at {level!r}: its {gaps}.",
        cause="The likely cause is that {causes}. Run {remedy}, which allows for that "
        "(--estimator leave-out).",
        other_units="Large and small groups differ at {level!r}: its {gaps}. The leave-out check "
        "skips small groups, and the two estimators agree on the {used:,} of {count:,} units that "
        "it keeps. Say which units your figures describe, or split the sample by group size.",
    ),
    "serial_correlation": doubt(
        "serially correlated residuals",
        change="The residuals look serially correlated: half the variance of the change at lag "
        "{shortest} is {half_change:.3g}, not the residual variance, {residual:.3g}.",
        beyond="The residuals look correlated beyond serial_lags: half the variance of the change "
        "at lag {shortest} is {half_change:.3g}, not {residual:.3g}.",
        levels_off="The covariances level off after lag {serial_lags}, so pass "
        "serial_lags={serial_lags} (--serial-lags).",
        drifts="The covariances do not level off ({covariance:.3g} at lag {longest}), so run "
        "shocks to split permanent from transitory risk.",
        few_lags="There are too few lags to tell whether the covariances level off. Run lags to "
        "see them.",
        trend="A trend can do this too: first add {time!r} to categorical (--categorical).",
    ),
    "serial_check_weak": remark(
        text="No serial correlation was found, but the check had little power: it takes a "
        "correlation of about {detectable:.2g} at lag {shortest} to show. More {inner!r} units, "
        "or more rows in each, would tell more.",
        blind="The check for serial correlation had no power: these data cannot tell a "
        "correlation at lag {shortest} from an effect of {inner!r}. That takes more units, or "
        "more rows in each.",
    ),
    "time_not_checked": doubt(
        "serial correlation untested",
        text="Serial correlation could not be checked. That needs {groups} {inner!r} units with "
        "several rows, and {pairs} pairs of rows, from more than one unit, that are equally far "
        "apart in {time!r}. If times are irregular, count them in coarser steps.",
    ),
    "crossed_ids": doubt(
        "ids look crossed",
        counted="{level!r} does not look nested in {outer!r}: {recurring:,} of its {labels:,} "
        "ids{where} occur in more than one {outer!r} unit, and count anew in each, {units:,} in "
        "all.",
        sampled="{level!r} does not look nested in {outer!r}: about {percent:g}% of its "
        "ids{where} occur in more than one {outer!r} unit, and count anew in each.",
        carried="{level!r} looks crossed with {outer!r}, not nested in it: its ids carry their "
        "effects across {outer!r} units, and explain about {percent:g}% of its means' variance "
        "within them. Each id still counts anew in each unit, which mixes up the levels.",
        advice="Use crossed(data, y, [{outer!r}, {level!r}]), or add {level!r} to categorical.",
        if_identities="Unless they are only reused, that biases the levels: use "
        "crossed(data, y, [{outer!r}, {level!r}]).",
    ),
    # On the fit of covariates.
    "covariates": remark(
        fit="These are moments of the residuals from a least-squares fit on {covariates}. They "
        "are consistent, not exactly unbiased, and standard errors hold the fit fixed.",
        corrected="A least-squares fit on {covariates} is taken out, and the moments and their "
        "standard errors are corrected for it.",
        negligible="A least-squares fit on {covariates} is taken out. The moments need no "
        "correction for it, as a bound shows that to be under 0.02 standard errors.",
        common="One fit serves all by-groups, and their means are adjusted for the covariates.",
        within="The slopes come from variation within {inner!r} units, whose effects stay in the "
        "residuals.",
        dummies="Entered as dummies: {dummies}.",
        iteration="Their effects were found by iteration, with a tolerance of {tolerance:g}.",
    ),
    "means_not_compared": remark(
        "means not compared",
        text="The means are not compared: each by-group has a fit of its own, whose intercept "
        "takes its mean away. Pass common_fit=True (--common-fit) to compare adjusted means.",
    ),
    "collinear": remark(
        pooled="Left out of the fit as collinear, which changes no residual: {columns}.",
        within="Left out of the fit as collinear within {inner!r} units: {columns}. Unless they "
        "are collinear across units too, the moments of the effects depend on which column is "
        "left out, as with age and year. Choose that one yourself.",
        dummies="The dummies of {columns} are collinear, and the iteration chose one of many sets "
        "of coefficients that fit equally well.",
        harmless="That changes no residual.",
        matters="The moments of the effects depend on that choice, as with age and year. Merge or "
        "leave out categories until they are not collinear.",
    ),
    "constant_within": remark(
        text="Left out of the fit for not varying within {level!r} units: {columns}. What they "
        "explain stays in the effects.",
    ),
    "labelled_slope": remark(
        text="{covariate!r} has value labels, such as {label!r} for {value}, but entered as a "
        "slope on its codes. For a dummy for each value, list it in categorical (--categorical)."
    ),
    "degrees_of_freedom": doubt(
        "biased by the fit",
        spent="The fit spends about {spent:,} of the {available:,} degrees of freedom of "
        "{level!r}.",
        shrunk="That level's moments are therefore too small: its variance by roughly {share:.0%}.",
        moved="The fit biases the moments of {level!r}. Correcting for it would move, roughly, "
        "{moves}.",
        correct="Pass correct_fit=True (--correct-fit).",
        fewer="Use fewer covariates or categories.",
        fewer_or_within="Use fewer covariates or categories, or fit='within'.",
    ),
    "not_converged": doubt(
        "fit not converged",
        text="The iteration for the dummies stopped after {steps:,} steps at an error of "
        "{error:.1e}, short of its tolerance, so the residuals are not exact. Few rows link the "
        "categories: keep a well-linked part of the data, or merge categories.",
    ),
    # On the rows.
    "rows_dropped": remark(
        causes="Rows were dropped for missing values: {causes}.",
        na_ids="In text files and spreadsheets an id spelled NA, NULL or the like counts as "
        "missing; keep_na_ids=True (--keep-na-ids) keeps it.",
    ),
    "rows_filtered": remark(
        some="The {filter} removed {rows_text}, with any for which a missing value leaves it open. "
        "They are not counted as dropped.",
        none="The {filter} removed no rows.",
        by_groups="The {filter} removed {total_text} in all, with any for which a missing value "
        "leaves it open. n_filtered has each by-group's.",
    ),
    "undefined_term": remark(
        text="{term!r} is missing in {rows_text} where it is not defined, as for the logarithm of "
        "a number that is not positive, a division by zero or an overflow.",
    ),
    "assumed": doubt(
        "rests on a guess about the input",
        guess="{guess}",
        dates="{time!r} holds dates, which count by their rank: a lag of 1 leads from one of the "
        "{dates:,} dates that occur to the next. If groups are seen on different days of one "
        "wave, give the wave's number instead.",
        uneven="The dates are unevenly spaced, and their gaps are closed: a long one counts as "
        "much as a short one.",
    ),
    "reading": remark(text="{text}"),
    "time_step": remark(text="A lag of 1 in {time!r} is {step}."),
    "repeated_part": doubt(
        "some rows count twice",
        text="{parts:,} of the summary's parts {were} merged more than once, as by a job that was "
        "retried, so {rows:,} rows are repeats and the estimates are biased. Merge the parts "
        "anew, with skip_repeated=True (--skip-repeated). If different rows can have the same ids "
        "and sums, ignore this.",
    ),
    "mixed_filters": doubt(
        "the parts had different filters",
        text="The summary's parts had {count} different filters, such as {first} and {second}. "
        "They may describe different populations, or count some rows twice. If the filters were "
        "meant to split the rows, ignore this.",
    ),
    "suppressed": remark(
        "withheld: too few units",
        text="Not shown: fewer than {min_count:,} {units}.",
    ),
}
