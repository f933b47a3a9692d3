"""A table for a paper as LaTeX that needs no package but booktabs.

It should fit the page of an `article` at 10, 11 or 12 points. A large table is set in smaller
type. If that is not enough, it is cut into pieces, each with the head and the lines' titles.
Widths are counted in digits, and heights in lines.
"""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import groupby

from . import words
from .grid import Band, Cell, Grid, Line

_LONGEST_TITLE = 20  # A longer title, or longer words in a cell, are wrapped.
_PAGE_WIDTH, _PAGE_HEIGHT = 77, 44  # In small type, with the columns one digit apart.
_LARGER = 1.4  # How much more room ordinary type and spacing take.


def _width(cell: Cell) -> float:
    """Roughly. A letter is a little narrower than a digit, and a capital counts twice."""
    text = cell.text
    if cell.is_number:
        return len(text) + 4 * text.count("e") - 0.4 * text.count(".") + len(cell.doubts)
    return 0.9 * max(len(line) + sum(map(str.isupper, line)) for line in text.split("\n"))


def _lines(grid: Grid) -> list[Line]:
    return [*grid.head, *(line for band in grid.bands for line in band.lines)]


def _widths(grid: Grid) -> list[float]:
    """Of the titles, and then of each column."""
    cells = ([Cell(line.title), *line.cells] for line in _lines(grid))
    return [max(map(_width, column)) + 1 for column in zip(*cells, strict=True)]


def _height(grid: Grid) -> float:
    texts = ([line.title, *(cell.text for cell in line.cells)] for line in _lines(grid))
    headings = sum(len(band.heading.splitlines()) + 0.5 for band in grid.bands)
    return headings + sum(1 + max(text.count("\n") for text in line) for line in texts)


def _with_words_wrapped(grid: Grid, room: int) -> Grid:
    """Break at spaces, and inside a word only if it is longer than any title may be."""

    def wrapped(text: str, room: int) -> str:
        room = min(max([room, *map(len, text.split())]), _LONGEST_TITLE)
        return textwrap.fill(text, room, break_on_hyphens=False)

    def narrowed(line: Line) -> Line:
        cells = [c if c.is_number else c._replace(text=wrapped(c.text, room)) for c in line.cells]
        return Line(wrapped(line.title, _LONGEST_TITLE), cells)

    bands = [
        Band(band.values, textwrap.fill(band.heading, 45), list(map(narrowed, band.lines)))
        for band in grid.bands
    ]
    return grid._replace(head=list(map(narrowed, grid.head)), bands=bands)


def _columns(grid: Grid, chosen: slice) -> Grid:
    def cut(lines: Sequence[Line]) -> list[Line]:
        kept = (Line(line.title, line.cells[chosen]) for line in lines)
        return [line for line in kept if line.title or any(cell.text for cell in line.cells)]

    bands = [band._replace(lines=cut(band.lines)) for band in grid.bands]
    return grid._replace(head=cut(grid.head) or [Line("", grid.head[0].cells[chosen])], bands=bands)


def _narrow_pieces(grid: Grid) -> list[Grid]:
    """As few pieces as fit the width, with about as many columns each."""
    widths = _widths(loose := _with_words_wrapped(grid, _LONGEST_TITLE))
    if sum(widths) + len(widths) <= _PAGE_WIDTH:
        return [loose]
    grid = _with_words_wrapped(grid, 8)
    titles, *widths = _widths(grid)
    for count in range(1, len(widths) + 1):
        step = -(-len(widths) // count)
        slices = [slice(start, start + step) for start in range(0, len(widths), step)]
        if all(titles + sum(widths[some]) <= _PAGE_WIDTH for some in slices):
            break
    return [_columns(grid, some) for some in slices]


def _short_pieces(grid: Grid) -> Iterator[Grid]:
    """Cut between bands, and inside a very tall one, but never above a standard error."""
    held: list[Band] = []
    for band in grid.bands:
        starts = [i for i, line in enumerate(band.lines) if line.title or not i]
        pages = _height(grid._replace(bands=[band])) / (_PAGE_HEIGHT - 6)
        cuts = starts[:: max(1, int(len(starts) / pages))]
        for start, stop in zip(cuts, [*cuts[1:], None], strict=True):
            part = band._replace(lines=band.lines[start:stop])
            if held and _height(grid._replace(bands=[*held, part])) > _PAGE_HEIGHT:
                yield grid._replace(bands=held)
                held = []
            held.append(part)
    yield grid._replace(bands=held)


def _pages(pieces: Sequence[Grid]) -> float:
    footnotes = len(" ".join(pieces[0].footnotes)) / _PAGE_WIDTH
    return (sum(_height(piece) + 1 for piece in pieces) + footnotes) / _PAGE_HEIGHT


# The Greek letters that LaTeX names, which leaves out those that look like Latin ones.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"
}
_ESCAPED = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # Special after a row's end.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # pdfLaTeX stops at these, and labels in a paper are likely to have them.
    **{c: f"$\\{name.lower() if c.islower() else name.title()}$" for c, name in _GREEK.items()},
    "\N{MINUS SIGN}": "$-$",
    "\N{LESS-THAN OR EQUAL TO}": r"$\le$",
    "\N{GREATER-THAN OR EQUAL TO}": r"$\ge$",
    "\N{DAGGER}": r"$\dagger$",
    # LaTeX's default font encoding lacks these.
    **{c: rf"{{\fontencoding{{T1}}\selectfont {c}}}" for c in "ĄąĘęĮįŲųǪǫÐðÞþĐđŊŋ«»‹›„‚"},  # noqa: RUF001
}
_TOO_TALL = "% This is more than a page. Keep it outside a float, where pages can break."
# The rule lets a page break again, if a float takes the top of the page that a piece went to.
_PAGE_BREAK = r"\par\filbreak\hrule height 0pt\penalty0"


def _text(text: str) -> str:
    composed = unicodedata.normalize("NFC", text)
    escaped = "".join(_ESCAPED.get(character, character) for character in composed)
    return re.sub(r"-(?=-)|[!?](?=`)", r"\g<0>{}", escaped)  # No ligatures.


def _stacked(text: str, side: str, anchor: str) -> str:
    """Words on one line or several."""
    if "\n" not in text:
        return _text(text)
    lines = r"\\".join(map(_text, text.split("\n")))
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{side}@{{}}}}{lines}\end{{tabular}}"


def _number(text: str) -> str:
    if text in (words.ABSENT, f"({words.ABSENT})"):
        return text.replace("-", "--")
    text = re.sub(r"e([-+]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", text)
    text = re.sub(" (to |or more)", r"\\mbox{ \1}", text).replace("to }-", "to }{-}")
    return f"${text.replace(',', '{,}').replace('<', '{<}')}$"


def _cell(cell: Cell, anchor: str) -> str:
    shown = _number(cell.text) if cell.is_number else _stacked(cell.text, "r", anchor)
    if cell.doubts:
        return rf"{shown}\textsuperscript{{{_text(cell.mark + cell.doubts)}}}"
    return shown + (rf"\rlap{{\textsuperscript{{{_text(cell.mark)}}}}}" if cell.mark else "")


def _line(line: Line, anchor: str) -> str:
    cells = [_stacked(line.title, "l", anchor), *(_cell(cell, anchor) for cell in line.cells)]
    return " & ".join(cells) + r" \\"


def _head(lines: Sequence[Line]) -> Iterator[str]:
    """A heading spans the columns that share it and all headings above it."""
    columns = list(zip(*(line.cells for line in lines), strict=True))
    for depth, line in enumerate(lines, 1):
        cells, rules, start = [_stacked(line.title, "l", "b")], "", 2
        for headings, alike in groupby(column[:depth] for column in columns):
            if (span := len(list(alike))) == 1:
                cells.append(_cell(headings[-1], "b"))
            else:
                heading = _text(headings[-1].text.replace("\n", " "))
                cells.append(rf"\multicolumn{{{span}}}{{c}}{{{heading}}}")
                rules += (
                    rf"\cmidrule(lr){{{start}-{start + span - 1}}}" if depth < len(lines) else ""
                )
            start += span
        yield " & ".join(cells) + r" \\" + rules


def _tabular(grid: Grid) -> Iterator[str]:
    columns = len(grid.head[0].cells)
    yield rf"\begin{{tabular}}{{@{{}}l{'r' * columns}@{{}}}}"
    yield r"\toprule"
    yield from _head(grid.head)
    for i, band in enumerate(grid.bands):
        yield r"\addlinespace" if i else r"\midrule"
        for heading in band.heading.splitlines():
            yield rf"\multicolumn{{{columns + 1}}}{{@{{}}l@{{}}}}{{\textit{{{_text(heading)}}}}} \\"
        yield from (_line(line, "t") for line in band.lines)
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _footnotes(grid: Grid) -> str:
    text = " ".join(grid.footnotes)
    # A long name or path could not be broken otherwise.
    parts = re.split(r"(?<=\S{30})(?=\S{5})", text)
    escaped = r"\allowbreak{}".join(map(_text, parts))
    escaped = re.sub(r"(?<!\S)\(([a-z])\) (?=[A-Z])", r"\\textsuperscript{\1}", escaped)
    return re.sub(r"(?<![^\s(=])'(?=\S)", "`", escaped)


def latex_of(grids: Sequence[Grid]) -> str:
    """A booktabs `tabular`, or several if one cannot fit a page, and then the footnotes.

    Of some layouts of one table, it takes the first that needs the fewest pieces.
    """
    layouts = [[p for narrow in _narrow_pieces(g) for p in _short_pieces(narrow)] for g in grids]
    pieces = min(layouts, key=lambda pieces: (_pages(pieces) > 1, len(pieces)))
    spare = min((_PAGE_WIDTH - sum(widths)) / len(widths) for widths in map(_widths, pieces))
    one_page, start = _pages(pieces) <= 1, r"\begingroup"
    if len(pieces) > 1 or _LARGER * max(_pages(pieces), sum(_widths(pieces[0])) / _PAGE_WIDTH) > 1:
        half_gap = min(1 + max(spare, 0), 2.4) / 4  # A digit is half an em.
        start += rf"\footnotesize\setlength{{\tabcolsep}}{{{half_gap:.2f}em}}"
    lines = [start] if one_page else [_TOO_TALL, start]
    for i, piece in enumerate(pieces):
        lines += [] if one_page else [_PAGE_BREAK]
        lines += [rf"\par\{'big' if i else 'small'}skip\noindent", *_tabular(piece)]
    lines.append(rf"\par\smallskip\footnotesize\raggedright {_footnotes(pieces[0])}\par\endgroup")
    return "\n".join(lines) + "\n"
