"""The command's flags."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from importlib.metadata import version
from typing import Any, NoReturn

from laspated_cvx._base.errors import InputError
from laspated_cvx._cli.settings import ZONE_FLAGS, saved_words

_CONVENTIONS = ("date", "time-format", "decimal", "separator", "encoding", "sheet", "member")


class UsageError(InputError):
    """The flags cannot be understood, or contradict one another."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        options, unknown = super().parse_known_args(args, namespace)
        if unknown:
            word = unknown[0].partition("=")[0]
            near = [flag for flag in self._option_string_actions if flag.startswith(word)]
            near = near or get_close_matches(word, self._option_string_actions, 1, 0.75)
            hint = f" (did you mean {near[0]}?)" if near and word.startswith("--") else ""
            self.error(f"unknown argument {unknown[0]!r}{hint}")
        return options, unknown


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the command line."""
    parser = _Parser(
        prog="laspated-cvx",
        description="Certified Poisson estimates of where and when events arrive.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version(parser.prog)}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, summary: str, folder: str, **more: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        own = commands.add_parser(name, help=summary, description=description, **more)  # type: ignore[arg-type]
        own.add_argument("--out", default=folder, metavar="DIR", help=f"default: {folder}")
        return own

    _add_output(command("demo", "forecast the calls of a simulated city", "laspated-demo"))
    forecast = command(
        "forecast",
        "forecast the events of some files, and write a report and tables",
        "laspated-forecast",
        usage="%(prog)s FILE... [options]",
        epilog='Example: %(prog)s calls.csv --tz America/New_York --horizon "12 weeks"',
    )
    for add in _add_forecast, _add_events, _add_zones, _add_calendar, _add_conventions:
        add(forecast)
    fit = command(
        "fit",
        "count files of events, fit their rates, and write tables and pictures",
        "laspated-fit",
        usage="%(prog)s FILE... [options]",
        epilog="Example: %(prog)s calls.csv --tz America/New_York --polygons tracts.geojson",
    )
    for add in _add_events, _add_zones, _add_calendar, _add_model, _add_conventions, _add_output:
        add(fit)
    replicate = command("replicate", "repeat the paper's experiments", "laspated-replication")
    replicate.add_argument(
        "--data", metavar="RIO_FOLDER", help="the Rio de Janeiro data, for the case study"
    )
    words = list(sys.argv[1:] if argv is None else argv)
    options = parser.parse_args(words or ["--help"])
    if options.command in ("fit", "forecast"):
        if options.settings is not None:
            _take_settings(options, words, parser)
        _check_together(options)
    return options


def _take_settings(
    options: argparse.Namespace, words: list[str], parser: argparse.ArgumentParser
) -> None:
    """Fill in the flags that were not typed. Saved ones pass the same checks as typed ones."""
    typed = {word[2:].partition("=")[0].replace("-", "_") for word in words if word[:2] == "--"}
    known = {name for each in ("fit", "forecast") for name in vars(parser.parse_args([each, "x"]))}
    extra = saved_words(options.settings, typed, known - set(vars(options)))
    try:
        saved = parser.parse_args([options.command, "FILE", *extra])
    except UsageError as error:
        raise InputError(f"In the settings {options.settings}: {error}") from None
    for name, value in vars(saved).items():
        if name not in {*typed, "files", "out"}:
            setattr(options, name, value)


def _share(text: str) -> float:
    try:
        if 0 < (value := float(text)) < 1:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number between 0 and 1, such as 0.9")


def _add_forecast(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("forecast").add_argument
    add("--horizon", metavar="LENGTH", help="how far ahead: '12 weeks' (the default), '1 quarter'")
    add("--start", metavar="TIME", help="default: where the events end")
    add("--every", metavar="LENGTH", help="the periods of the tables, such as 1D or '1 month'")
    add("--level", type=_share, default=0.9, help="how often a range should hold (default: 0.9)")
    add(
        "--backtests",
        type=_at_least(int, 0),
        default=4,
        metavar="N",
        help="tests on earlier dates (default: 4)",
    )
    add("--covariates", metavar="TABLE", help="numbers by date, such as the weather")
    add("--covariate", action="append", metavar="COLUMN", help="use this column; may be repeated")
    add(
        "--covariates-as",
        nargs=2,
        action="append",
        metavar=("KEY", "VALUE"),
        help=f"settle a convention of that table: {', '.join(_CONVENTIONS)}",
    )
    add("--threads", type=_at_least(int, 1), metavar="N", help="default: one per core")
    add = parser.add_argument_group("report").add_argument
    add("--title", metavar="TEXT", help="of the report")
    add("--event-noun", metavar="WORD", help="what to call the events, such as calls")
    add("--zone-noun", metavar="WORD", help="what to call one zone, such as district")
    add("--zone-names", metavar="TABLE", help="two columns: each zone's label, and its name")


def _at_least(kind: type[float], least: int) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} of at least {least}")

    return convert


def _add_events(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="text, JSON, workbook, Parquet, GeoJSON, shapefile, GeoPackage or KML; plain, .gz or "
        ".zip. Several are read as one table",
    )
    parser.add_argument(
        "--settings", metavar="DIR", help="repeat the flags and the zones of an earlier run"
    )
    group = parser.add_argument_group("events", "Columns with the usual names need no flag.")
    add = group.add_argument
    add("--time", nargs="+", metavar="COLUMN", help="one column; date and time; or year, month...")
    add("--until", nargs="+", metavar="COLUMN", help="the event happened between --time and this")
    add("--x", metavar="COLUMN", help="longitude or easting")
    add("--y", metavar="COLUMN", help="latitude or northing")
    add("--place", metavar="COLUMN", help="one column that holds the point")
    add("--zone", metavar="COLUMN", help="the label of each row's zone")
    add("--partial", action="store_true", help="fit the events with no location or --until exactly")
    add("--count", metavar="COLUMN", help="how many events each row stands for")
    types = group.add_mutually_exclusive_group()
    types.add_argument("--type", metavar="COLUMN", help="the type of each event")
    types.add_argument("--no-type", action="store_true", help="give all events one type")
    add("--crs", help="of the coordinates: an EPSG code, or none for a plain plane (default: 4326)")
    add("--tz", metavar="ZONE", help="the local time zone, such as America/New_York")
    add("--clock-tz", metavar="ZONE", help="the zone that the file's clocks are really in")
    window: dict[str, Any] = {"nargs": 2, "action": "append", "metavar": ("START", "END")}
    add("--observed", **window, help="when events were recorded, END left out; may be repeated")
    add("--outage", **window, help="when they were not; may be repeated")


def _add_zones(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "zones", "The default is a grid of about 400 squares or, with --zone, the file's labels."
    )
    one, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    one("--grid", nargs=2, type=_at_least(int, 1), metavar=("NX", "NY"), help="columns and rows")
    one("--grid-size", type=_at_least(float, 0), metavar="KM", help="squares with this side")
    one("--hexagons", type=_at_least(int, 0), metavar="RESOLUTION", help="H3 cells; 8 is 0.7 km²")
    one("--polygons", metavar="MAP", help="one zone per polygon of a map file")
    one("--voronoi", metavar="SITES", help="one zone per site of a map file or table")
    one("--nearest-node", metavar="STREETS", help="one zone per node of a map file of lines")
    one("--quadtree", type=_at_least(int, 1), metavar="EVENTS", help="split cells that hold more")
    one("--zones", metavar="SAVED", help="those of an earlier run: its folder, or a .nc file")
    add("--border", metavar="MAP", help="a map file; or the events' hull (the default) or box")
    add("--zone-id", metavar="COLUMN", help="the labels of the polygons, sites or nodes")
    add("--zone-layer", metavar="NAME", help="their layer, in a map file that has several")
    add("--border-layer", metavar="NAME", help="the same for the border")
    add("--neighbours", choices=("corner", "edge", "street"), help="default: corner")


def _add_calendar(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("calendar").add_argument
    add("--period", help="week (the default), day, year, 10D, or a plain number")
    add("--step", nargs="+", help="a slot's length, or a run of them (default: 1h, or 1 month)")
    add("--origin", metavar="TIME", help="when slot 0 starts (default: Monday, or 1 January)")
    add("--holidays", metavar="PLACE", help="give public holidays their own slots: US, BR-RJ...")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "model",
        "Any of these asks for the paper's regularized model. With none, a model and its weights "
        "are chosen by cross-validation.",
    ).add_argument
    weight = _at_least(float, 0)
    add("--zone-weight", type=weight, metavar="W", help="on differences between neighbours")
    add("--group-weight", type=weight, metavar="W", help="on differences within groups of times")
    add("--time-groups", metavar="NAME", help="what groups them: hour (the default), weekday...")
    add("--floor", type=weight, metavar="RATE", help="the least rate per hour (default: 1e-6)")
    add("--preserve-totals", action="store_true", default=None, help="fit each type's total")
    add = parser.add_argument_group("solver").add_argument
    add("--solver", choices=("auto", "projected_gradient", "clarabel", "scs"), help="default: auto")
    add("--tol", type=weight, metavar="GAP", help="the relative gap to prove (default: 1e-8)")
    add("--max-iter", type=_at_least(int, 0), metavar="N", help="stop after this many iterations")
    add("--threads", type=_at_least(int, 1), metavar="N", help="default: one per core")


def _add_conventions(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "conventions", "These are found from FILE. Where it is ambiguous, the error names the flag."
    ).add_argument
    add(
        "--time-format",
        metavar="FORMAT",
        help="'day first', 'month first', 'year first', unix, 'unix ms', excel, or as %%d/%%m/%%Y",
    )
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--separator", metavar="CHARACTER", help="between columns; tab for a tab")
    add("--encoding", metavar="NAME", help="of a text file")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--member", metavar="NAME", help="the file inside a zip")
    add("--layer", metavar="NAME", help="of a GeoPackage, KML or JSON file")


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--table", choices=("csv", "csv.gz", "parquet"), default="csv", help="default: csv")
    add("--no-plots", action="store_true", help="write no pictures")
    add("--interactive", action="store_true", help="also write map.html (the interactive extra)")


def _check_together(options: argparse.Namespace) -> None:
    """Refuse flags that would have no effect."""
    from_map = bool(given(options, "polygons", "voronoi", "nearest_node"))
    sources = "--polygons, --voronoi or --nearest-node"
    border_file = options.border not in (None, "hull", "box")
    has_shapes = not has_only_labels(options)
    shapes = f"{sources} with --zone, to give the labels their shapes"
    flags = vars(options).get
    if options.zones is not None and len(others := given(options, *ZONE_FLAGS)) > 1:
        flag = next(name for name in others if name != "zones").replace("_", "-")
        raise UsageError(f"--zones gives the zones as they were, so --{flag} cannot change them.")
    for key, value in flags("covariates_as") or ():
        if key not in _CONVENTIONS or (key == "decimal" and value not in (".", ",")):
            choices = ", ".join(_CONVENTIONS)
            raise UsageError(f"--covariates-as takes one of {choices}; not {key} {value!r}.")
    for flag, needed, met in (
        *((flag, shapes, has_shapes) for flag in ("border", "neighbours", "interactive")),
        ("zone_id", sources, from_map),
        ("zone_layer", sources, from_map),
        ("border_layer", "--border with a map file", border_file),
        ("border", "a zoning other than --polygons, which make their own", not options.polygons),
        ("time_groups", "--group-weight", flags("group_weight") is not None),
        *((flag, "--covariates", flags("covariates")) for flag in ("covariate", "covariates_as")),
        ("x", "--y", options.y is not None),
        ("y", "--x", options.x is not None),
    ):
        if flags(flag) not in (None, False) and not met:
            raise UsageError(f"--{flag.replace('_', '-')} needs {needed}.")
    if options.zone is not None and given(options, "grid", "grid_size", "hexagons", "quadtree"):
        raise UsageError(f"--zone needs zones that have its labels: {sources}, or no zoning.")
    if flags("zone_weight") and not has_shapes:
        raise UsageError(f"--zone-weight needs neighbours, and so {sources} with --zone.")
    if options.place is not None and options.x is not None:
        raise UsageError("Give --place, or --x and --y, not both.")
    if options.neighbours == "street" and options.nearest_node is None:
        raise UsageError("--neighbours street needs --nearest-node.")


def has_only_labels(options: argparse.Namespace) -> bool:
    """Say whether the zones are the labels in FILE, with no map to give them shapes."""
    maps = given(options, "polygons", "voronoi", "nearest_node", "zones")
    return options.zone is not None and not maps


def given(options: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return those of some flags that were given, so that the library's defaults hold."""
    return {name: value for name in names if (value := vars(options).get(name)) is not None}
