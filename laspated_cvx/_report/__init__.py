"""A forecast for people who know no statistics: its tables, its page and its workbook."""

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike, local_path
from laspated_cvx._formats.tables import write_table
from laspated_cvx._plot.cells import Selection
from laspated_cvx._report.forecast import Forecast, Request
from laspated_cvx._report.page import shapes_of, write_page
from laspated_cvx._report.past import Past
from laspated_cvx._report.wording import Wording
from laspated_cvx._report.workbook import named, write_workbook
from laspated_cvx._results import Fit, estimate_of
from laspated_cvx._space import Zones
from laspated_cvx._space.inputs import Layer

__all__ = ["Forecast", "Past", "Request", "Wording", "write_report"]


def write_report(
    fit: Fit, path: PathLike, request: Request, wording: Wording, zones: Zones | Layer | None
) -> None:
    """Write one file, in the form that its suffix names."""
    suffix = local_path(path).suffix.lower()
    if suffix not in (".html", ".htm", ".xlsx", ".csv"):
        raise InputError(f"Cannot write a report as {path}. End its name in .html, .xlsx or .csv.")
    wording.zone_names(fit.data)
    shapes = shapes_of(Selection(estimate_of(fit), {}), fit.data, zones)
    # The draft comes first, so that a path that cannot be written costs no fits.
    with replacing(path) as draft:
        forecast = Forecast.of(fit, request)
        if suffix == ".csv":
            write_table(named(forecast.cells(), forecast, wording), draft)
        elif suffix == ".xlsx":
            write_workbook(draft, forecast, Past.of(forecast), wording)
        else:
            write_page(draft, forecast, Past.of(forecast), wording, shapes)
