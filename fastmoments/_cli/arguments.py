"""The commands' flags. Nothing heavy is imported here, so that `--help` is instant."""

import argparse
import csv
import os
import re
import sys
from collections.abc import Iterable
from typing import Any, NoReturn, get_args

from .._analyses import all_analyses
from .._base.errors import InputError, printable
from .._base.notes import NOTES, doubts
from .._base.version import __version__
from .._options.checks import Option, options_of
from .._options.estimating import NARROWING
from .._options.reading import ReadingKeywords
from .._options.style import STYLED, PlotKind, Style, StyleKeywords
from .._storage.urls import without_credentials
from ..datasets import EXAMPLES


def _digits(text: str) -> int | dict[str, int]:
    try:
        if "=" not in text:
            return int(text)
        pairs = (word.split("=") for word in text.split(","))
        return {name.strip(): int(places) for name, places in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 3 or mu2=4,kurtosis=1") from None


def _label(text: str) -> tuple[str, str]:
    name, equals, shown = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not like nr=Person or union:1=Member")
    return name, shown


def _notes(text: str) -> bool | list[str]:
    return text != "none" and (["full"] if text == "all" else _names(text))


def style_of(arguments: argparse.Namespace, format: str) -> Style:
    """The checked flags. One that would change nothing is refused."""
    given = {name: getattr(arguments, name) for name in options_of(Style)}
    also: tuple[str, ...] = ("statistics", "intervals") if format == "table" else ()
    also += ("labels", "statistics") if arguments.plot else ()
    for name, value in given.items():
        is_given = value is not None and (name, value) not in (
            ("intervals", False),
            ("slopes", False),
        )
        if is_given and format not in STYLED and name not in also:
            raise InputError(f"--{name} shapes a table. Add --format markdown or --format latex.")
    if arguments.nulls and format != "parquet":
        raise InputError("--nulls is for Parquet. No other format holds NaN.")
    if arguments.kind != "estimates" and not arguments.plot:
        raise InputError("--kind chooses a figure. Add --plot and a path.")
    return Style.of(given | {"labels": dict(given["labels"] or ())})


SUMMARIZED = ("y", "levels", "by", "weights", "where", "missing", "threads")
FORMATS = ("table", "json", "csv", "markdown", "latex", "parquet")


class _Parser(argparse.ArgumentParser):
    """Its complaints quote the command line, where a URL may hold credentials."""

    def error(self, message: str) -> NoReturn:
        super().error(without_credentials(message))


def _names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes, as in CSV."""
    return next(csv.reader([text], skipinitialspace=True), [])


def _numbers(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers between commas") from None


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _note_codes(text: str) -> list[str]:
    codes = [code.strip() for code in text.split(",")] if text else doubts()
    if unknown := [code for code in codes if code not in NOTES]:
        raise argparse.ArgumentTypeError(
            f"no note has the code {unknown[0]!r}. Choose from {', '.join(sorted(NOTES))}"
        )
    return codes


def _base(text: str) -> str | dict[str, str]:
    column, equals, value = text.partition("=")
    return {column: value} if equals else column


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


_GROUPS = {
    "text files and spreadsheets (guessed by default)": ReadingKeywords,
    "markdown and latex tables": StyleKeywords,
}
_NAMES = {"type": _names, "action": "extend", "metavar": "A,B"}
# How a flag is read: by its keyword, or else by what its option takes.
_READERS: dict[Any, dict[str, Any]] = {
    "compare": {"type": _base, "metavar": "COLUMN[=BASE]"},
    "delimiter": {"type": _delimiter, "metavar": "CHAR"},
    "digits": {"type": _digits, "metavar": "N"},
    "labels": {"type": _label, "action": "append", "metavar": "NAME=TEXT"},
    "notes": {"type": _notes, "metavar": "CODES"},
    "statistics": _NAMES,
    "decimal": {"metavar": "MARK"},
    "na_values": _NAMES,
    "skip_rows": {"type": int, "metavar": "N"},
    bool: {"action": "store_true"},
    int: {"type": _positive, "metavar": "N"},
    tuple[str, ...]: _NAMES,
    tuple[float, ...]: {"type": _numbers, "metavar": "A,B"},
}


def flag(keyword: str) -> str:
    """The flag of a keyword."""
    return f"--{keyword.replace('_', '-')}"


def _add_options(command: argparse.ArgumentParser, options: Iterable[Option]) -> None:
    """A flag for each option."""
    groups: dict[str, Any] = {}
    for title, keywords in _GROUPS.items():
        groups |= dict.fromkeys(keywords.__annotations__, command.add_argument_group(title))
    for option in options:
        settings = dict(_READERS.get(option.keyword) or _READERS.get(option.takes, {}))
        text = option.meaning.partition(". ")[0].rstrip(".").replace("`", "").replace("%", "%%")
        if choices := tuple(option.choices):
            settings |= {"type": type(choices[0]), "choices": choices, "default": option.default}
            text += f" (default: {option.default})" if option.default else ""
        group = groups.get(option.keyword, command)
        group.add_argument(flag(option.keyword), **settings, help=text[:1].lower() + text[1:])


def _add_files(command: argparse.ArgumentParser, needs: str = "") -> None:
    add, what = command.add_argument, "files, URLs, folders or globs; - is standard input"
    add("files", nargs="*", metavar="FILE", help=what)
    add("--example", choices=EXAMPLES, help="use a data set that comes with the package")
    # argparse would list every flag above each error, and bury it.
    command.usage = f"%(prog)s FILE --y COLUMN --levels OUTER[,INNER] {needs}[options; see --help]"


def _add_output(command: argparse.ArgumentParser, parquet: str) -> None:
    add = command.add_argument_group("output").add_argument
    add("--format", choices=FORMATS, help="(default: by --output's extension, or else table)")
    add("--output", metavar="PATH", help=f"write to a file or URL; .parquet holds {parquet}")
    add("--nulls", action="store_true", help="in Parquet results, write null in place of NaN")
    add("--plot", metavar="PATH", help="draw a figure: .png, .pdf or .svg")
    add("--kind", choices=get_args(PlotKind), default="estimates", help="of the figure")
    _add_options(command, options_of(Style).values())


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The program's parser, and each command's."""
    parser: argparse.ArgumentParser = _Parser(
        "fastmoments",
        description="Unbiased variance, third and fourth moments of every level of nested data.",
        epilog="Try: fastmoments estimate --example wages",
        allow_abbrev=False,  # An abbreviation would break when a flag is added.
    )
    parser.add_argument("--version", action="version", version=f"fastmoments {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    analyses = all_analyses()
    purposes = {name: analysis.purpose for name, analysis in analyses.items()} | {
        "summarize": "Sum a part of the rows into a file that can be combined.",
        "combine": "Merge summaries, and estimate from them.",
        "warmup": "Compile the kernels into the cache, as for a container image.",
    }
    commands = {
        name: subparsers.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for name, purpose in purposes.items()
    }
    for name, analysis in analyses.items():
        _add_files(commands[name], "--time COLUMN " if analysis.view == "series" else "")
        if analysis.ids:
            usage = commands[name].usage or ""
            commands[name].usage = usage.replace("levels OUTER[,INNER]", f"{analysis.ids[0]} A,B")
        _add_options(commands[name], analysis.keywords.values())
        _add_output(commands[name], "the tidy table")

    moments, summarize, combine = analyses["estimate"], commands["summarize"], commands["combine"]
    _add_files(summarize, "--output PATH ")
    summarized = (*SUMMARIZED, *ReadingKeywords.__annotations__)
    _add_options(summarize, (moments.keywords[keyword] for keyword in summarized))
    summarize.add_argument(
        "--output", metavar="PATH", required=True, help="the Parquet file to write"
    )

    combine.add_argument(
        "files", nargs="+", metavar="SUMMARY", help="files, URLs, folders or globs"
    )
    combine.add_argument(
        "--skip-repeated", action="store_true", help="leave out a summary that is held already"
    )
    combine.add_argument(
        "--stack",
        metavar="NAME",
        help="take each SUMMARY as KEY=PATH, and make the keys a first by-column of this name",
    )
    combine.add_argument("--effects", action="store_true", help="predict each unit's own effect")
    combine.add_argument("--y", metavar="NAME", help="keep only this outcome")
    _add_options(combine, [moments.keywords[n]._replace(meaning=NARROWING[n]) for n in NARROWING])
    _add_options(combine, [analyses["effects"].keywords["level"]])
    needs_rows = "serial_lags", "correct_fit"
    combined = [o for o in options_of(moments.options).values() if o.keyword not in needs_rows]
    _add_options(combine, [*combined, moments.keywords["threads"]])
    _add_output(combine, "the merged summary, or with --format parquet the results")
    for command in (commands[name] for name in commands if name != "warmup"):
        command.add_argument("--verbose", action="store_true", help="log each pass and its time")
        command.add_argument(
            "--strict",
            nargs="?",
            type=_note_codes,
            action="extend",
            metavar="CODE,...",
            help="exit with status 3 if a note casts doubt on a number, or has one of these codes",
        )
    return parser, commands


def _with_codes_attached(argv: list[str] | None) -> list[str]:
    """Keep argparse from taking `-99,-9` for a flag, or a file after `--strict` for its codes."""
    words: list[str] = []
    for word in sys.argv[1:] if argv is None else argv:
        if words[-1:] == ["--na-values"] and not word.startswith("--"):
            words[-1] += f"={word}"
        elif words[-1:] == ["--strict="] and _spells_note_codes(word):
            words[-1] += word
        else:
            words.append("--strict=" if word == "--strict" else word)
    return words


def _spells_note_codes(word: str) -> bool:
    is_word = re.fullmatch(r"\w[\w, -]*", word) is not None
    return word in NOTES or (is_word and not os.path.exists(word))


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Parse a command line. Bad usage exits with status 2."""
    parser, commands = build_parser()
    arguments, extra = parser.parse_known_args(_with_codes_attached(argv))
    refuse = commands[arguments.command].error
    analysis = all_analyses().get(arguments.command)
    for keyword in analysis.refuses if analysis else ():
        if analysis and flag(keyword) in (word.partition("=")[0] for word in extra):
            refuse(str(analysis.refusal(keyword)))
    if extra:
        hint = "" if extra[0].startswith("-") else ". Join names with commas, as in --levels a,b"
        refuse(f"unrecognized arguments: {printable(' '.join(extra))}{hint}")
    if arguments.command in ("combine", "warmup"):
        return arguments
    if bool(arguments.files) == bool(arguments.example):
        refuse("give either a FILE or --example wages")
    ids = analysis.ids[0] if analysis and analysis.ids else "levels"
    if arguments.example:
        y, levels = EXAMPLES[arguments.example]
        arguments.y = arguments.y or y
        setattr(arguments, ids, getattr(arguments, ids) or levels)
    if not arguments.y:
        refuse("--y is needed: name the outcome's column, as in --y score")
    if any("~" in name for name in arguments.y):  # The error for a formula shows the right call.
        return arguments
    if not getattr(arguments, ids):
        example = "rater,item" if ids != "levels" else "school,class, outermost first"
        refuse(f"--{ids} is needed: name the id columns, as in --{ids} {example}")
    if analysis and analysis.view == "series" and not arguments.time:
        refuse("--time is needed: name the column of years, waves or dates")
    return arguments
