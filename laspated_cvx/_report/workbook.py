"""A forecast's tables, as a workbook."""

import io
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from laspated_cvx._counts import layout_of
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike
from laspated_cvx._plot.words import dates_covered
from laspated_cvx._report.forecast import Forecast
from laspated_cvx._report.past import Past
from laspated_cvx._report.wording import Wording

if TYPE_CHECKING:
    from xlsxwriter import Workbook

FORMAT_VERSION = 1
_MOST_ROWS, _WIDEST = 1_048_575, 110


def named(rows: pd.DataFrame, forecast: Forecast, wording: Wording) -> pd.DataFrame:
    """Put each zone's name beside its label, if names were given."""
    if "zone" not in rows or not len(wording.names):
        return rows
    data, rows = forecast.fit.data, rows.copy()
    names = pd.Series(wording.zone_names(data), layout_of(data).labels[1])
    rows.insert(list(rows).index("zone") + 1, "name", rows["zone"].map(names))
    return rows


def totals(forecast: Forecast) -> dict[str, pd.DataFrame]:
    """Return the sums, by what they keep apart. Each has limits of its own."""
    return {
        "total": forecast.table(),
        "period": forecast.by_period(),
        "zone": forecast.table("zone").sort_values("expected", ascending=False, kind="stable"),
        "type": forecast.table("type").sort_values("expected", ascending=False, kind="stable"),
    }


def write_workbook(path: PathLike, forecast: Forecast, past: Past, wording: Wording) -> None:
    """Write a sheet for each table, and one that explains them."""
    from xlsxwriter import Workbook

    sheets = {"Total" if k == "total" else f"By {k}": v for k, v in totals(forecast).items()}
    about = _about(forecast, past, wording)
    if len(cells := forecast.cells()) <= _MOST_ROWS:
        sheets["By period, zone and type"] = cells
    else:
        about["Left out"] = f"The {len(cells):,} rows by period, zone and type fit only in CSV."
    if (tested := past.tested()) is not None:
        sheets["Past forecasts"] = tested
    sheets["About"] = pd.DataFrame(about.items(), columns=["item", "meaning"])
    with Workbook(content := io.BytesIO(), {"in_memory": True}) as book:
        book.set_properties({"title": wording.heading})
        book.set_custom_property("laspated_format", FORMAT_VERSION)
        for name, rows in sheets.items():
            _add_sheet(book, name, named(rows, forecast, wording))
    with replacing(path) as draft:
        draft.write_bytes(content.getbuffer())


def _about(forecast: Forecast, past: Past, wording: Wording) -> dict[str, str]:
    data, level = forecast.fit.data, forecast.request.level
    about = {
        "Title": wording.heading,
        "Forecast for": str(forecast.window or "A time as long as the one that was counted"),
        "Record": dates_covered(data) or "Its dates are not known",
        "start, end": f"A period runs up to its end, but leaves it out. {data.tz or ''}".strip(),
        "expected": f"The number of {wording.events} to expect. These add up.",
        "lower, upper": f"The count should fall in this range {100 * level:g} times in 100. Ranges "
        "do not add up, so each sum has its own.",
    }
    if past.tests is None:
        about["Past forecasts"] = f"There are none, because {past.why_untested}."
    return about | {f"Note {k}": note for k, note in enumerate(forecast.notes, 1)}


def _add_sheet(book: "Workbook", name: str, rows: pd.DataFrame) -> None:
    """Write each cell by its column's type, so that text is never a formula or a link."""
    sheet, bold = book.add_worksheet(name), book.add_format({"bold": True, "bottom": 1})
    for at, (title, column) in enumerate(rows.items()):
        values, spelling, width = column.tolist(), "General", 12
        if column.dtype.kind == "M":
            whole_days = (column == column.dt.normalize()).all()
            spelling, width = ("yyyy-mm-dd", 12) if whole_days else ("yyyy-mm-dd hh:mm", 17)
            write = sheet.write_datetime
        elif column.dtype.kind in "iuf":
            counts = {"expected": "#,##0.0#", "lower": "#,##0", "upper": "#,##0", "actual": "#,##0"}
            write, spelling = sheet.write_number, counts.get(str(title), spelling)
        else:
            write, values = sheet.write_string, list(map(str, values))
            width = min(max(width, *map(len, set(values))) + 2, _WIDEST)
        style = book.add_format({"num_format": spelling})
        sheet.set_column(at, at, width)
        sheet.write_string(0, at, str(title), bold)
        for row, value in enumerate(values, 1):
            if isinstance(value, str) and value.startswith("<r>") and value.endswith("</r>"):
                # XlsxWriter takes such a string for its own markup, and does not escape it.
                sheet.write_rich_string(row, at, value[:1], value[1:2], value[2:])
            elif not isinstance(value, float) or np.isfinite(value):
                write(row, at, value, style)
    sheet.freeze_panes(1, 0)
    if len(rows) > 1:
        sheet.autofilter(0, 0, len(rows), rows.shape[1] - 1)
