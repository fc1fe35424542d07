"""The commands' flags. Nothing here loads NumPy or Dask, so that --help answers at once.

A flag that is not given is `None`, and leaves the default to the function that it mirrors.
"""

import argparse
import difflib
import sys
from dataclasses import fields
from typing import Any, NoReturn

from dscen.cli import values
from dscen.extraction import METHODS
from dscen.sources.tables.options import TableOptions
from dscen.version import __version__

KINDS = ("random-random", "random-equal", "unit-random", "unit-equal")

_OVERWRITE = "Replace any file, or a store of dscen, in an output's place; never a source."
_SOURCE = (
    "A path or URL: a Zarr store, or a CSV, Parquet, Arrow, Excel, NetCDF or .npy file. "
    "Several tables are read as one."
)
_EXAMPLES = {
    "": """\
  dscen extract returns.csv -o scenarios.csv
  dscen check scenarios.csv returns.csv --report report.html
  dscen COMMAND --help

exit status:
  0 done; 1 failure; 2 bad input; 3 written, but not exact where it should be""",
    "extract": """\
  dscen extract returns.csv -o scenarios.csv
  dscen extract load.csv -n 60 --keep-extremes --missing drop -o days.parquet
  dscen extract big.zarr --order 2 --workers 4 --checkpoint state -o big.parquet""",
    "sketch": "  dscen sketch monday.zarr -o monday.parquet --name monday",
    "merge": """\
  dscen merge monday.parquet tuesday.parquet -o week.parquet
  dscen extract week.parquet -n 500 -o scenarios.csv""",
    "check": "  dscen check scenarios.csv returns.csv --report report.html",
    "periods": """\
  dscen periods hours.csv -n 12 --stress demand=1,wind=-1.5,solar=-1.5 -o typical.csv
  dscen periods hours.zarr -n 6 --period 7D -o weeks.csv --assignment map.csv --report w.html""",
    "segments": "  dscen segments hours.csv -n 400 --stress demand=1,wind=-1.5 -o segments.csv",
    "plan": "  dscen plan big.zarr --order 2",
    "convert": "  dscen convert 2023.csv 2024.csv load.zarr",
    "generate": "  dscen generate big.zarr --rows 4e7 --dim 10",
}
_LIST: dict[str, Any] = {"action": "append", "type": values.name}
_COUNT: dict[str, Any] = {"type": values.count, "metavar": "M"}
_SWITCH: dict[str, Any] = {"action": "store_const", "const": True}
_NUMBERS: dict[str, Any] = {"type": values.numbers, "metavar": "A,B"}
_ORDER: dict[str, Any] = _COUNT | {"metavar": "Q"}
_SOME_OR_ALL: dict[str, Any] = _LIST | {"nargs": "?", "const": True, "metavar": "A,B"}
_SEED: dict[str, Any] = _COUNT | {
    "metavar": "S",
    "help": "Another seed, another result. Default: 0.",
}
_SIZE: dict[str, Any] = _COUNT | {
    "help": "The most rows. Default: 65,536, or fewer on a wide panel."
}
_CHECKPOINT: dict[str, Any] = {
    "metavar": "DIR",
    "help": "Save progress here, and go on from it when rerun.",
}
_STRESS: dict[str, Any] = {
    "action": "append",
    "type": values.factors,
    "metavar": "A=1,B=-1.5",
    "help": "A mix of the series whose high values cost money, such as the residual load. Its "
    "upper tail and its peak are favoured. Repeat the flag for several.",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


def parse(words: list[str]) -> argparse.Namespace:
    parser, commands = build_parser()
    if not words:
        parser.print_help(sys.stderr)
        parser.exit(2)
    if words[0] not in commands:
        return parser.parse_args(words)
    command = commands[words[0]]
    flags = {flag: action for action in command._actions for flag in action.option_strings}
    arguments, unknown = command.parse_known_intermixed_args(_with_values_joined(words[1:], flags))
    if unknown:
        close = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=1)
        hint = f"; did you mean {close[0]}?" if close else ""
        command.error(f"unknown arguments: {' '.join(unknown)}{hint}")
    arguments.command = words[0]
    return arguments


def _with_values_joined(words: list[str], flags: dict[str, argparse.Action]) -> list[str]:
    """Join flags to values such as -99.99,-999, which argparse would otherwise take for flags."""
    joined: list[str] = []
    for word in words:
        wants_value = bool(joined) and joined[-1] in flags and flags[joined[-1]].nargs is None
        is_flag = word in flags or (word.startswith("--") and word[2:3].isalpha())
        if wants_value and word.startswith("-") and not is_flag:
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def build_parser() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(
        prog="dscen",
        description="Turn a panel of any length into a few weighted scenarios with its moments.",
        **_layout(""),
    )
    parser.add_argument("--version", action="version", version=f"dscen {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, usage, purpose, add_flags in (
        ("extract", "SOURCE... -o OUT", "Pick scenarios that match a panel.", _extract),
        ("sketch", "SOURCE... -o OUT", "Read a panel once, and keep a stand-in for it.", _sketch),
        ("merge", "PART... -o OUT", "Join sketches into that of all their panels.", _merge),
        ("check", "SCENARIOS SOURCE...", "Measure scenarios against the whole panel.", _check),
        ("periods", "SOURCE... -n M -o OUT", "Pick typical days of a time series.", _periods),
        ("segments", "SOURCE... -n M -o OUT", "Merge a time series' steps, in order.", _segments),
        ("plan", "SOURCE...", "Project an extraction's memory and time from metadata.", _plan),
        ("convert", "SOURCE... DEST.zarr", "Copy files into a fast Zarr store.", _convert),
        ("generate", "DEST.zarr --rows N --dim D", "Write a Gaussian mixture to try.", _generate),
    ):
        command = commands.add_parser(
            name,
            prog=f"dscen {name}",
            usage=f"%(prog)s {usage} [options]",
            help=purpose,
            description=purpose,
            **_layout(name),
        )
        add_flags(command)
        if name != "plan":
            command.add_argument("--overwrite", action="store_true", help=_OVERWRITE)
        command.add_argument("--json", action="store_true", help="Print the summary as JSON.")
    return parser, commands.choices


def _layout(command: str) -> dict[str, Any]:
    return {
        "epilog": f"examples:\n{_EXAMPLES[command]}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        # An abbreviation in a script would break when a later version adds a flag.
        "allow_abbrev": False,
    }


def _sources(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="SOURCE", help=_SOURCE)


def _output(parser: argparse.ArgumentParser, suffixes: str = ".csv, .parquet or .zarr") -> None:
    about = f"A {suffixes} path or URL."
    parser.add_argument("-o", "--output", required=True, metavar="OUT", help=about)


def _extract(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    _output(parser)
    add = parser.add_argument
    add("--report", metavar="FILE.html", help="Also check the result, and write a page on it.")
    add("--checkpoint", **_CHECKPOINT)
    _method_flags(parser)
    _panel_flags(parser)
    _scheduler_flags(parser)


def _sketch(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    _output(parser, ".parquet or .zarr")
    parser.add_argument("--checkpoint", **_CHECKPOINT)
    add = parser.add_argument_group("what to keep").add_argument
    add(
        "--order",
        help="Keep the moments up to degree 2Q. The default, 1, keeps the mean and covariance.",
        **_ORDER,
    )
    add("--name", help="What to call the source in merged results. Default: its file's name.")
    add("--size", **_SIZE)
    add("--seed", **_SEED)
    _by_flag(add, "Keep each group's share and moments.")
    _panel_flags(parser)
    _scheduler_flags(parser)


def _merge(parser: argparse.ArgumentParser) -> None:
    _output(parser, ".parquet or .zarr")
    add = parser.add_argument
    add("sources", nargs="+", metavar="PART", help="A sketch or other scenarios, or a glob.")
    add("--weights", help="Each part's weight, in place of its panel's total weight.", **_NUMBERS)
    add("--size", **_SIZE)
    add("--seed", **_SEED)


def _check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "scenarios",
        metavar="SCENARIOS",
        help='A result of dscen, or any CSV or Parquet table with a column "probability".',
    )
    _sources(parser)
    add(
        "--portfolios",
        metavar="FILE",
        help="Also measure these: a table with a row for each portfolio, and a column for each "
        "variable that it holds.",
    )
    add(
        "--allocate",
        help="Measure the total of --portfolios, and what each, or each position of a single one, "
        "contributes to its CVaR.",
        **_SWITCH,
    )
    add(
        "--levels",
        help="The levels of VaR and CVaR. Default: the scenarios' own, else 0.95,0.99.",
        **_NUMBERS,
    )
    add(
        "--features",
        metavar="MODULE:FUNCTION",
        help="An importable Python function of a block of rows, whose means are compared too.",
    )
    _by_flag(add, "Also measure each group.")
    add("--report", metavar="FILE.html", help="Write one self-contained page with plots.")
    add(
        "--order",
        help="Compare moments up to degree 2Q. Default: the scenarios' own order, else 1.",
        **_ORDER,
    )
    add("--seed", type=values.count, metavar="S", help="Seeds the directions of the tail error.")
    _panel_flags(parser)
    _scheduler_flags(parser)


def _periods(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    _output(parser)
    add = parser.add_argument
    add("--assignment", metavar="FILE.csv", help="Write the typical period of every period.")
    add("--report", metavar="FILE.html", help="Write a page of curves, profiles and the calendar.")
    add = parser.add_argument_group("what to pick").add_argument
    add("-n", "--n-periods", required=True, help="How many, counting the kept ones.", **_COUNT)
    add("--period", metavar="LENGTH", help="As in 1D (default), 7D or 12h; or a number of rows.")
    add("--n-segments", type=values.count, metavar="K", help="Merge each period into K segments.")
    add("--stress", **_STRESS)
    add("--keep", metavar="DATE,I", help="Periods to keep, by date or by position from 0.", **_LIST)
    add(
        "--keep-extremes",
        help="Keep the periods of each series' minimum and maximum, or only of these series'.",
        **_SOME_OR_ALL,
    )
    add("--seed", **_SEED)
    _panel_flags(parser, with_weights=False)
    _scheduler_flags(parser)


def _segments(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    _output(parser)
    parser.add_argument("--report", metavar="FILE.html", help="Write a page of curves.")
    add = parser.add_argument_group("how to merge").add_argument
    add("-n", "--n-segments", required=True, help="How many.", **_COUNT)
    add("--stress", **_STRESS)
    add("--seed", **_SEED)
    _panel_flags(parser, with_weights=False)
    _scheduler_flags(parser)


def _plan(parser: argparse.ArgumentParser) -> None:
    _sources(parser)
    _method_flags(parser)
    _panel_flags(parser)
    _scheduler_flags(parser, workers="Plan for N single-threaded workers; none is started.")


def _convert(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sources", nargs="+", metavar="SOURCE", help="Files or URLs with the same columns.")
    add("dest", metavar="DEST.zarr", help="The path or URL of the new store.")
    _panel_flags(parser, converting=True)
    _scheduler_flags(parser)


def _generate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("dest", metavar="DEST.zarr", help="The path or URL of the new store.")
    add("--rows", type=values.count, required=True, metavar="N", help="As in 1000000 or 1e6.")
    add("--dim", type=values.count, required=True, metavar="D", help="The number of variables.")
    add("--clusters", type=values.count, metavar="C", help="The mixture's components. Default: 5.")
    add(
        "--kind",
        choices=KINDS,
        metavar="KIND",
        help=f"The clusters' covariances, then their proportions: {', '.join(KINDS)}. "
        "Default: the first.",
    )
    add("--seed", type=values.count, metavar="S", help="Seeds mixture and rows. Default: 0.")
    add("--dtype", choices=("float64", "float32"), help="Default: float64.")
    _scheduler_flags(parser)


def _method_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to extract")
    add = group.add_argument
    add(
        "--order",
        help="Match moments up to degree 2Q. The default, 1, matches mean and covariance; "
        "2 adds skewness and kurtosis.",
        **_ORDER,
    )
    add(
        "-n",
        "--n-scenarios",
        type=values.count_or_counts,
        metavar="M",
        help="At most this many scenarios, from 1 up; a wide panel needs a count. "
        "Default: 100, or more if an exact match takes more. With --by: the total, or "
        "A=20,B=40.",
    )
    _by_flag(add, "Give each group its exact share, and match its own moments.")
    add(
        "--method",
        choices=METHODS,
        metavar="NAME",
        help="omp (default): real rows, exact moments, good tails. covariance: d+1 new points, "
        "for any width. omp-classic, maxvol, ghtp, lasserre: the paper's method and baselines.",
    )
    tails = group.add_mutually_exclusive_group().add_argument
    tails("--no-tails", dest="tails", action="store_const", const=False, help="Skip the tail work.")
    tails(
        "--tail-directions",
        metavar="FILE",
        help="Also favour these tails: a table with a row for each portfolio, and a column for "
        "each variable that it holds.",
    )
    add(
        "--levels",
        help="The levels whose VaR and CVaR matter, from 0.5 to 0.99999. Default: 0.95,0.99.",
        **_NUMBERS,
    )
    add(
        "--portfolios",
        metavar="FILE",
        help="Put the tails of these holdings' losses before all others: a table as for "
        "--tail-directions.",
    )
    add(
        "--allocate",
        help="Fit the total of --portfolios, and what each, or each position of a single one, "
        "contributes to its CVaR.",
        **_SWITCH,
    )
    add("--start", metavar="FILE", help="Earlier scenarios, of which as many stay as can.")
    add("--keep", type=values.counts, action="extend", metavar="I,J", help="Rows to keep, from 0.")
    add(
        "--keep-extremes",
        help="Keep the rows of each variable's minimum and maximum, or only of these variables'.",
        **_SOME_OR_ALL,
    )
    add(
        "--features",
        metavar="MODULE:FUNCTION",
        help="An importable Python function of a block of rows, whose means are matched too.",
    )
    add(
        "--equal-weights",
        help="Exactly M equally likely rows, for tools that take no weights. The moments are "
        "then only close.",
        **_SWITCH,
    )
    add(
        "--basis",
        choices=("full", "sample"),
        help="sample is as exact as full (default), and much faster for many variables.",
    )
    add("--tol", type=float, help="omp-classic and ghtp stop at this residual. Default: 1e-8.")
    add("--seed", **_SEED)


def _by_flag(add: Any, purpose: str) -> None:
    add(
        "--by",
        metavar="LABEL",
        help=f"{purpose} Groups are made by labels, or by a part of a time as in date.month.",
        **_LIST,
    )


def _panel_flags(
    parser: argparse.ArgumentParser, *, converting: bool = False, with_weights: bool = True
) -> None:
    add = parser.add_argument_group(
        "how to read the panel", """Quote a name that holds a comma: '"Price, EUR",Load'."""
    ).add_argument
    add("--variables", metavar="A,B", help="The ones to match. Default: all numeric ones.", **_LIST)
    add("--index", metavar="COL", help="The columns that label rows, such as dates.", **_LIST)
    add("--sample-dims", metavar="A,B", help="The dimensions to stack into rows.", **_LIST)
    if with_weights and not converting:
        add("--row-weights", type=values.name, metavar="NAME", help="A column of row weights.")
    if not converting:
        add(
            "--missing",
            choices=("error", "drop", "drop-empty"),
            help="Refuse (default) or leave out rows with missing or infinite values. "
            "drop-empty first leaves out the variables that have no value at all.",
        )
    add(
        "--absent-chunks",
        choices=("error", "fill"),
        help="Refuse (default) a Zarr store that lacks chunks, or read them as its fill value.",
    )
    add("--group", type=values.name, metavar="NAME", help="A NetCDF file's or Zarr store's group.")
    add(
        "--masking",
        choices=("netcdf", "xarray"),
        help="Take default fill values and values outside a valid range as missing (default), "
        "or as numbers.",
    )
    add = parser.add_argument_group("tables", "Each overrides a guess about the file.").add_argument
    kinds = {"list": _LIST, "integer": {"type": values.count}, "text": {"type": values.name}}
    for option in fields(TableOptions):
        about = option.metadata
        add(
            f"--{option.name.replace('_', '-')}",
            metavar=about["metavar"],
            help=about["help"].replace("%", "%%"),
            **kinds[about["kind"]],
        )
    add(
        "--no-na-values",
        action="store_true",
        help="Take values such as -9999 as numbers, however far they lie from the others.",
    )


def _scheduler_flags(
    parser: argparse.ArgumentParser, *, workers: str = "Start N worker processes on loopback."
) -> None:
    group = parser.add_argument_group(
        "where to run", "Default: the scheduler in Dask's configuration, else this machine's cores."
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--workers", type=values.count, metavar="N", help=workers)
    add("--scheduler", metavar="sync|threads|ADDRESS", help="An address is like tcp://HOST:8786.")
    add("--scheduler-file", metavar="FILE", help="The file that a Dask scheduler wrote.")
    group.add_argument("--memory-limit", metavar="SIZE", help="For each of --workers, as in 2GiB.")
