"""The lines under a table for a paper: what was estimated, and what each sign means. No advice."""

import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from string import ascii_lowercase

from .._base.errors import InputError
from .._base.notes import NOTES
from .._base.wording import listed
from .._options.style import Style
from . import words
from .entries import Entry
from .words import Labels

IMPOSSIBLE = "\N{DAGGER}"
_OF_SLOPES = "coefficients", "coefficient_se"
MOST_WORDS = 80  # Unless notes are asked for in full.


def marks_for(entries: Iterable[Entry], style: Style) -> dict[str, str]:
    """A letter for each code that is to be marked in the table."""
    codes = {note.code for entry in entries for note in entry.section.notes}
    marked = [code for code in NOTES if style.notes is None and code in codes and NOTES[code].brief]
    return dict(zip(marked, ascii_lowercase, strict=False))


def _method(entries: Sequence[Entry]) -> Iterator[str]:
    methods = [entry.method for entry in entries]
    for title in dict.fromkeys(title for method in methods for title in method):
        values = list(dict.fromkeys(method.get(title, "none") for method in methods))
        if len(values) == 1 and values[0] not in ("", "none"):
            yield f"{title}: {values[0]}."
        elif len(values) > 1 and title != "Outcome":
            yield f"{title}: {' or '.join(values)}, as shown."


def _taken_out(entries: Sequence[Entry], labels: Labels, most: int) -> str:
    """The covariates, of which at most so many are named."""
    each = [entry.section.facts.get("covariates") or () for entry in entries]
    names = [labels(name) for name in dict.fromkeys(name for some in each for name in some)]
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most} {'more' if most else 'covariates'}"]
    where = "" if len(set(each)) == 1 else ", in some results"
    return f"Taken out{where}: {listed(names)}." if names else ""


def _slopes(
    entries: Sequence[Entry], places: Sequence[Mapping[str, str]], labels: Labels
) -> Iterator[str]:
    """A paragraph for each fit. Where there are several, it names the results that have it."""
    holders: dict[str, dict[str, None]] = {}
    for entry, place in zip(entries, places, strict=True):
        # A tidy table holds these as lists of pairs.
        slopes, errors = (dict(entry.section.facts.get(name) or ()) for name in _OF_SLOPES)
        shown = [
            f"{labels(name)} {words.number(slopes.get(name))} {words.standard_error(se)}"
            for name, se in errors.items()
        ]
        holders.setdefault("; ".join(shown), {})[", ".join(place.values())] = None
    if not any(holders):
        raise InputError("slopes needs numeric covariates, correct_fit=True and se=True.")
    for text in filter(None, holders):
        whose = f" for {'; '.join(holders[text])}" if len(holders) > 1 else ""
        yield f"Slopes{whose}, with clustered standard errors: {text}."


def _signs(
    signs: Container[str], entries: Sequence[Entry], style: Style, labels: Labels
) -> Iterator[str]:
    """What the parentheses, brackets and marks that occur mean."""
    if "(" in signs:
        hows = (e.section.form.errors(e.section, labels) for e in entries)
        what = "95% intervals" if style.intervals else "standard errors"
        yield f"In parentheses: {what} ({' or '.join(dict.fromkeys(filter(None, hows)))})."
    if "[" in signs:
        yield "In brackets: p-values of no difference."
    if words.UNUSABLE in signs:
        yield "Unusable: the variance is near zero."
    if IMPOSSIBLE in signs:
        yield f"{IMPOSSIBLE} No distribution has this value."


def _notes(
    entries: Sequence[Entry], places: Sequence[Mapping[str, str]], codes: Sequence[str]
) -> Iterator[str]:
    """Each message once: first those that all results have, then the rest after their results.

    LaTeX runs them together, so one for all must not follow one that names its results.
    """
    for code in codes:
        if not re.fullmatch("[a-z_]+", code):
            raise InputError(
                f"notes takes 'full', or the codes of the notes to give, such as 'few_groups', not "
                f"{code!r}. Your own text goes in footnote."
            )
    holders: dict[str, dict[int, None]] = {}
    for i, entry in enumerate(entries):
        for note in entry.section.notes:
            if "full" in codes or note.code in codes:
                holders.setdefault(words.label(note.message), {})[i] = None
    messages: dict[tuple[int, ...], list[str]] = {}
    for message, holding in holders.items():
        messages.setdefault(tuple(holding), []).append(message)
    yield from messages.pop(tuple(range(len(entries))), ())
    titles = "" if "" in places[0] else f"{', '.join(places[0])} = "
    for some, texts in messages.items():
        whose = "; ".join(", ".join(places[i].values()) for i in some)
        yield f"{titles}{whose}: {' '.join(texts)}"


def footnotes(
    entries: Sequence[Entry],
    places: Sequence[Mapping[str, str]],
    signs: Container[str],
    style: Style,
    labels: Labels,
) -> list[str]:
    """Paragraphs on the method, signs and notes.

    `places` say how the table names each entry. `signs` include the names of its columns.
    """
    first, method = entries[0].section, " ".join(_method(entries))
    legend = " ".join(_signs(signs, entries, style, labels))
    meanings = {entry.section.form.definitions(entry.section, signs) for entry in entries}
    marks = " ".join(
        f"({m}) {words.capitalized(NOTES[c].brief)}." for c, m in marks_for(entries, style).items()
    )
    defined = meanings if len(meanings) == 1 else ()  # Otherwise the head shows the weightings.
    explanation = first.form.explanation(first, labels)
    for most, explained in (10**6, explanation), (6, explanation), (3, ""), (0, ""):
        paragraphs = [
            " ".join(
                filter(None, [method, _taken_out(entries, labels, most), *defined, explained])
            ),
            legend,
            marks,
        ]
        if style.notes or len(" ".join(paragraphs).split()) <= MOST_WORDS:
            break
    paragraphs += _slopes(entries, places, labels) if style.slopes else ()
    paragraphs += _notes(entries, places, style.notes or ())
    paragraphs += map(words.label, (style.footnote or "").splitlines())
    return [paragraph for paragraph in paragraphs if paragraph.strip()]
