"""From flags and a fit to the forecast's files."""

import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path

import geopandas as gpd
import pandas as pd

from laspated_cvx._cli.cells import number_or_text
from laspated_cvx._cli.console import say
from laspated_cvx._cli.side_tables import read_names
from laspated_cvx._formats.tables import write_table
from laspated_cvx._report import Forecast, Past, Request, Wording
from laspated_cvx._report.page import write_page
from laspated_cvx._report.wording import number, percent
from laspated_cvx._report.workbook import named, totals, write_workbook
from laspated_cvx._results import Fit
from laspated_cvx._time.parsing import parse_length

Writers = dict[str, Callable[[Path], object]]


def request_of(flags: Namespace, numeric: bool) -> Request:
    """Return what the flags ask to have forecast."""
    horizon, start, every = (
        number_or_text(text) if text is not None and numeric else text
        for text in (flags.horizon, flags.start, flags.every)
    )
    if horizon is not None:
        parse_length(horizon, "--horizon")
    return Request(horizon, start, every, level=flags.level, backtest=flags.backtests)


def wording_of(flags: Namespace, zones: pd.Index, zone_noun: str) -> Wording:
    """Return the words that the flags give for the report."""
    names = {} if flags.zone_names is None else read_names(flags.zone_names, zones)
    return Wording(flags.title, flags.event_noun or "events", flags.zone_noun or zone_noun, names)


def forecast_files(
    fit: Fit,
    request: Request,
    wording: Wording,
    shapes: gpd.GeoSeries | None,
    *,
    sketched: bool = False,
    source: str = "",
    notes: Sequence[str] = (),
) -> tuple[str, Writers]:
    """Forecast and test. Print the headline, and return it with the writer of each file."""
    forecast = Forecast.of(fit, request)
    cells = named(forecast.cells(), forecast, wording)
    sums = [named(rows, forecast, wording).assign(by=k) for k, rows in totals(forecast).items()]
    labels = dict.fromkeys(("zone", "type"), object)  # so that a gap makes no 2 into 2.0
    sums = [rows.astype({k: v for k, v in labels.items() if k in rows}) for rows in sums]
    past = Past.of(forecast, progress=sys.stderr.isatty())
    say(text := _headline(forecast, past, wording))
    layers: Writers = {}
    if shapes is not None and not sketched:
        rows = named(forecast.table("zone"), forecast, wording)
        layer = gpd.GeoDataFrame(rows, geometry=shapes.array)
        layers["forecast.gpkg"] = lambda path: write_table(layer, path)
    return text, layers | {
        "forecast.csv": lambda path: write_table(cells, path),
        "totals.csv": lambda path: write_table(pd.concat(sums)[["by", *cells]], path),
        "forecast.xlsx": lambda path: write_workbook(path, forecast, past, wording),
        "report.html": lambda path: write_page(
            path, forecast, past, wording, shapes, sketched=sketched, source=source, notes=notes
        ),
    }


def _headline(forecast: Forecast, past: Past, wording: Wording) -> str:
    total, data = forecast.table().iloc[0], forecast.fit.data
    zones = forecast.table("zone").assign(name=wording.zone_names(data)).nlargest(5, "expected")
    busiest = ", ".join(f"{row['name']} ({number(row['expected'])})" for _, row in zones.iterrows())
    busiest = "".join(letter if letter.isprintable() else " " for letter in busiest)
    if past.tests is None:
        error = f"not known, because {past.why_untested}"
    else:
        error = f"{percent(past.tests.table['city_error']['fit'] / 100)} of the total, on average"
    return (
        f"Forecast for {forecast.window}\n"
        f"  expected    {number(total['expected'])} {wording.events} "
        f"({100 * forecast.request.level:g}% range: {number(total['lower'])} to "
        f"{number(total['upper'])})\n  busiest     {busiest}\n  past error  {error}\n"
    )
