"""What each command does. Each returns its exit status."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from laspated_cvx import _selection, datasets
from laspated_cvx._base.errors import InputError, LaspatedWarning, holding_warnings, listed, warn
from laspated_cvx._cli.arguments import UsageError, given, has_only_labels
from laspated_cvx._cli.cells import (
    follow_stamps,
    make_calendar,
    make_zones,
    needs_events,
    saved_zones,
    windows,
)
from laspated_cvx._cli.console import say
from laspated_cvx._cli.forecasting import Writers, forecast_files, request_of, wording_of
from laspated_cvx._cli.reading import (
    ZONE_NAMES,
    describe_source,
    event_files,
    reader_options,
    sketched_zones,
    zone_column,
)
from laspated_cvx._cli.results import check_extras, checked_folder, write_results
from laspated_cvx._cli.settings import ZONE_FLAGS
from laspated_cvx._cli.side_tables import on_cells, read_covariates
from laspated_cvx._counts import Counts, count, count_file
from laspated_cvx._events import read_events
from laspated_cvx._events.read import iter_event_chunks
from laspated_cvx._files.cells import name_key
from laspated_cvx._modeling import regularized_model
from laspated_cvx._report import Request, Wording
from laspated_cvx._report.forecast import Window
from laspated_cvx._results import Fit
from laspated_cvx._space import Zones, geometry_of
from laspated_cvx._time import Calendar, slots_of

NOT_CONVERGED = 3
_NAMED_FILES = 5
# Past this share of blanks, a column is not taken for the zones unless --zone names it.
_MOST_BLANK = 0.1
_MODEL_FLAGS = ("zone_weight", "group_weight", "floor", "preserve_totals")


def demo(flags: Namespace) -> int:
    """Forecast the calls of the simulated city, by district and by hour of the week."""
    folder = checked_folder(flags)
    check_extras(flags)
    city, source = datasets.city(), "a year of emergency calls in a simulated city"
    zones = Zones.from_polygons(city.districts, "name")
    data = count(city.events, zones, Calendar.weekly("1h"), observed=city.observed)
    report = _show_counts(source.capitalize(), data)
    result = _selection.fit(data, dated=True, progress=sys.stderr.isatty())
    report += _show_fit(result)
    wording = Wording("Emergency calls in a simulated city", "calls", "district")
    shapes = geometry_of(zones).drawable()
    text, files = forecast_files(result, Request("12 weeks"), wording, shapes, source=source)
    return _finish(result, f"{report}\n{text}", folder, flags, files)


def fit(flags: Namespace) -> int:
    """Count files of events and fit their rates."""
    folder, calendar = _prepared(flags)
    check_extras(flags)
    model = given(flags, *_MODEL_FLAGS) | _time_groups(flags, calendar)
    data, report = _counted(flags, calendar, guess=False)
    solver = given(flags, "solver", "tol", "max_iter", "threads")
    solver["progress"] = sys.stderr.isatty()
    if not model:
        result = _selection.fit(data, partial=flags.partial, **solver)
    else:
        result = regularized_model(data, partial=flags.partial, **model).solve(**solver)
        events_fitted = data.arrivals.sum() + flags.partial * data.unlocated.sum()
        kept = float((result.intensity * data.exposure).sum() / events_fitted)
        if kept < 0.95:
            warn(
                f"At these weights the rates give {kept:.0%} of the events. See --preserve-totals."
            )
    return _finish(result, report + _show_fit(result), folder, flags, {})


def forecast(flags: Namespace) -> int:
    """Count files of events, and forecast them."""
    folder, calendar = _prepared(flags)
    numeric = slots_of(calendar).numeric
    if numeric and flags.covariates is not None:
        raise UsageError("--covariates holds values by date, but this --period is a plain number.")
    request = request_of(flags, numeric)
    notes: list[str] = []
    with _noted(notes):
        data, report = _counted(flags, calendar, guess=True)
        assert data.zones is not None
        noun = name_key(flags.zone)
        wording = wording_of(flags, data.zones.labels, noun if noun in ZONE_NAMES else "zone")
        # What can be refused is refused before the fit.
        wording.zone_names(data)
        Window.of(data, request).check_size()
        table = flags.covariates and on_cells(read_covariates(flags), data, flags.covariates)
        result = _selection.fit(
            data,
            dated=not numeric,
            covariates=table,
            partial=flags.partial,
            threads=flags.threads,
            progress=sys.stderr.isatty(),
        )
    report += _show_fit(result)
    if sketched := not geometry_of(data.zones).has_shapes:
        shapes = sketched_zones(flags.files, flags, data.zones.labels)
    else:
        shapes = geometry_of(data.zones).drawable()
    source = ", ".join(Path(path).name for path in flags.files[:_NAMED_FILES])
    source += f" and {more:,} more" if (more := len(flags.files[_NAMED_FILES:])) else ""
    text, files = forecast_files(
        result, request, wording, shapes, sketched=sketched, source=source, notes=notes
    )
    return _finish(result, f"{report}\n{text}", folder, flags, files)


def replicate(flags: Namespace) -> int:
    """Repeat the paper's experiments."""
    from laspated_cvx.datasets import _replication

    folder = checked_folder(flags)
    written = _replication.replicate(folder, rio=flags.data)
    say(f"Wrote to {folder}: {', '.join(path.name for path in written)}")
    if flags.data is None:
        say("The case study of Rio de Janeiro was left out. It needs --data.")
    return 0


def _time_groups(flags: Namespace, calendar: Calendar) -> dict[str, Any]:
    if flags.group_weight is None:
        return {}
    name = "hour" if flags.time_groups is None else flags.time_groups
    if name not in slots_of(calendar).coords:
        raise InputError(
            f"The calendar's slots have no {name!r} to be grouped by. "
            f"Give --time-groups one of {listed(slots_of(calendar).coords)}."
        )
    return {"time_groups": name}


def _prepared(flags: Namespace) -> tuple[Path, Calendar]:
    """Find the files, and check what needs none of their rows."""
    flags.files = event_files(flags.files)
    others = given(
        flags, "border", "polygons", "voronoi", "nearest_node", "covariates", "zone_names"
    )
    return checked_folder(flags, (*flags.files, *others.values())), make_calendar(flags)


def _counted(flags: Namespace, calendar: Calendar, *, guess: bool) -> tuple[Counts, str]:
    """Count the files. Print, and return, where their rows went.

    With `guess`, the files settle the zones and the calendar that no flag gives.
    """
    files, recorded = flags.files, windows(flags, calendar)
    zones = None if flags.zones is None else saved_zones(flags.zones)
    shapeless = zones is not None and not geometry_of(zones).has_shapes
    guessed = flags.zone is None and guess and not given(flags, *ZONE_FLAGS)
    if guessed or (shapeless and flags.zone is None):
        flags.zone = zone_column(files, flags)
    if shapeless and flags.zone is None:
        raise InputError("The saved zones are only labels. Name their column with --zone.")
    reader = reader_options(files, flags, points=not (shapeless or has_only_labels(flags)))
    source = files if len(files) > 1 else files[0]
    if guess and not given(flags, "period", "step", "origin"):
        with holding_warnings([]), closing(iter_event_chunks(source, **reader)) as chunks:  # type: ignore[type-var]
            follow_stamps(flags, next(chunks))
        calendar = make_calendar(flags)
    if zones is None and needs_events(flags):
        events = read_events(source, **reader)
        if guessed and flags.zone is not None and events["zone_label"].isna().mean() > _MOST_BLANK:
            warn(f"The column {flags.zone!r} is often blank, so it does not give the zones.")
            flags.zone = None
            return _counted(flags, calendar, guess=False)
        data = count(events, make_zones(flags, events), calendar, **recorded)
    else:
        zones = make_zones(flags, None) if zones is None else zones
        data = count_file(source, zones, calendar, **reader, **recorded)
    report = _show_counts(describe_source(files, reader), data)
    if not data.arrivals.any():
        raise InputError("No event was counted, so there is nothing to fit.")
    return data, report


@contextmanager
def _noted(notes: list[str]) -> Iterator[None]:
    """Keep the warnings for the report, and show them too."""
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *details: object) -> None:
        if issubclass(category, LaspatedWarning):
            notes.append(str(message))
        show(message, category, "", 0)

    with warnings.catch_warnings():
        warnings.showwarning = keep  # type: ignore[assignment]
        yield


def _show_counts(source: str, data: Counts) -> str:
    """Print, and return, where every row went and what the cells are."""
    text = "\n\n".join([source, repr(data.report), repr(data.zones), repr(data)]) + "\n"
    say(text)
    return text


def _show_fit(result: Fit) -> str:
    say(text := f"{result!r}\n\n{result.certificate!r}\n")
    return f"\n{text}"


def _finish(result: Fit, report: str, folder: Path, flags: Namespace, forecast: Writers) -> int:
    say(f"Wrote to {folder}: {', '.join(write_results(result, report, folder, flags, forecast))}")
    if forecast:
        say(f"Open the report: {folder / 'report.html'}")
    return 0 if result.converged else NOT_CONVERGED
