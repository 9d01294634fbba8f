"""Writing a fit, its tables and its pictures to a folder."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError, import_extra, warn
from laspated_cvx._cli import settings
from laspated_cvx._cli.cells import save_zones
from laspated_cvx._cli.forecasting import Writers
from laspated_cvx._counts.report import LEFT_OUT
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import local_path
from laspated_cvx._formats.tables import write_table
from laspated_cvx._results import Fit
from laspated_cvx._space import geometry_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

_PICTURES = ("map", "map-by-type", "uncertainty", "profile", "week", "convergence")
_OF_COUNTS, _OF_RUN = ("fit.nc", "report.txt", "left-out.csv"), (settings.SETTINGS, settings.ZONES)
_OF_RATES = (
    *("map.html", "rates.csv", "rates.csv.gz", "rates.parquet", "rates.gpkg"),
    *(f"{name}.png" for name in _PICTURES),
)
_OF_FORECAST = ("report.html", "forecast.csv", "totals.csv", "forecast.xlsx", "forecast.gpkg")
_NAMES = {
    "demo": (*_OF_COUNTS, *_OF_RATES, *_OF_FORECAST),
    "fit": (*_OF_COUNTS, *_OF_RUN, *_OF_RATES),
    "forecast": (*_OF_COUNTS, *_OF_RUN, *_OF_FORECAST),
    "replicate": (),
}
_MOST_PANELS = 6
_DOTS_PER_INCH = 130


def checked_folder(flags: Namespace, inputs: Iterable[str | None] = ()) -> Path:
    """Refuse, before the work is done, a folder that could not take the results."""
    out, names = flags.out, _NAMES[flags.command]
    if not out.strip():
        raise InputError("--out needs the name of a folder.")
    folder = local_path(out)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"Cannot write to --out {out}: {nearest} is not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to --out {out}: permission denied.")
    written = {(folder / name).resolve() for name in names}
    for path in inputs:
        if path is not None and Path(path).expanduser().resolve() in written:
            raise InputError(f"The results would overwrite {path}. Choose another --out.")
    # It is a common name, and another program's file must not be lost.
    if settings.SETTINGS in names and settings.is_foreign(own := folder / settings.SETTINGS):
        raise InputError(f"The results would overwrite {own}. Choose another --out.")
    return folder


def check_extras(flags: Namespace) -> None:
    """Ask for a missing extra now, not after the fit."""
    if flags.interactive:
        import_extra("folium", "interactive")


def write_results(
    fit: Fit, report: str, folder: Path, flags: Namespace, forecast: Writers
) -> list[str]:
    """Write every file, each atomically, and return their names."""
    zones, from_files, of_rates = (
        fit.data.zones,
        flags.command != "demo",
        flags.command != "forecast",
    )
    assert zones is not None
    several, has_maps = from_files and len(flags.files) > 1, geometry_of(zones).has_shapes
    writers: Writers = {
        "fit.nc": fit.save,
        "report.txt": lambda path: _write_text(report, path),
        "left-out.csv": lambda path: write_table(_left_out(fit, several), path),
    }
    if from_files:
        writers[settings.ZONES] = lambda path: save_zones(zones, path)
        writers[settings.SETTINGS] = lambda path: _write_text(settings.as_text(flags), path)
    if of_rates:
        writers[f"rates.{flags.table}"] = fit.export
        writers |= {"rates.gpkg": fit.export} if has_maps else {}
    if of_rates and flags.interactive:
        page = fit.plot.interactive(per_area=True).get_root().render()
        writers["map.html"] = lambda path: _write_text(page, path)
    folder.mkdir(parents=True, exist_ok=True)
    for name, write in (writers | forecast).items():
        write(folder / name)
    pictures = _write_pictures(fit, folder, has_maps) if of_rates and not flags.no_plots else ()
    names = [*writers, *pictures, *forecast]
    usual = _NAMES[flags.command]
    if stale := [name for name in usual if name not in names and (folder / name).exists()]:
        warn(f"These files in {folder} are not from this run: {', '.join(stale)}.")
    return names


def _write_text(text: str, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="replace")


def _left_out(fit: Fit, with_files: bool) -> pd.DataFrame:
    report = fit.data.report
    assert report is not None  # they were just counted
    rows = [report.rows(reason) for reason in LEFT_OUT]
    reasons = np.repeat(LEFT_OUT, [len(own) for own in rows])
    table = pd.DataFrame({"row": np.concatenate(rows), "reason": reasons})
    if with_files:
        table["file"] = np.concatenate([report.files(reason) for reason in LEFT_OUT])
    return table.sort_values("row")


def _write_pictures(fit: Fit, folder: Path, has_maps: bool) -> Iterator[str]:
    import matplotlib

    if "matplotlib.pyplot" not in sys.modules:
        matplotlib.use("Agg")  # no window opens, so none of their toolkits should start
    import matplotlib.pyplot as plt

    for name, drawn in _pictures(fit, has_maps):
        figure = np.asarray(drawn, object).flat[0].figure
        try:
            with replacing(folder / f"{name}.png") as draft:
                figure.savefig(draft, dpi=_DOTS_PER_INCH, bbox_inches="tight")
        finally:
            plt.close(figure)
        yield f"{name}.png"


def _pictures(fit: Fit, has_maps: bool) -> Iterator[tuple[str, "Axes | NDArray[np.object_]"]]:
    from laspated_cvx._plot.profiles import has_days

    if has_maps:
        totals = fit.data.arrivals.sum(["zone", "time"]).to_series()
        yield "map", fit.plot.map(per_area=True)
        if len(totals) > 1:
            commonest = list(totals.nlargest(_MOST_PANELS).index)
            yield "map-by-type", fit.plot.panels(type=commonest, per_area=True)
        yield "uncertainty", fit.plot.uncertainty()
    yield "profile", fit.plot.profile()
    if has_days(fit.data.durations):
        yield "week", fit.plot.week()
    yield "convergence", fit.plot.convergence()
