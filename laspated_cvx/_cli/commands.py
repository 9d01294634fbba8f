"""What each command does. Each returns its exit status."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from laspated_cvx import _selection, datasets
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._cli.arguments import given
from laspated_cvx._cli.cells import make_calendar, make_zones, needs_events, windows
from laspated_cvx._cli.console import say
from laspated_cvx._cli.reading import describe_source, event_files, reader_options
from laspated_cvx._cli.results import check_extras, checked_folder, write_results
from laspated_cvx._counts import Counts, count, count_file
from laspated_cvx._events import read_events
from laspated_cvx._modeling import regularized_model
from laspated_cvx._results import Fit
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar, slots_of

NOT_CONVERGED = 3
_MODEL_FLAGS = ("zone_weight", "group_weight", "floor", "preserve_totals")


def demo(flags: Namespace) -> int:
    """Fit the calls of the simulated city, by hexagon and by hour of the week."""
    folder = checked_folder(flags.out)
    check_extras(flags)
    city = datasets.city()
    zones = Zones.hexagons(city.border, 8)
    data = count(city.events, zones, Calendar.weekly("1h"), observed=city.observed)
    report = _show_counts("A year of emergency calls in a simulated city", data)
    return _finish(_selection.fit(data, progress=sys.stderr.isatty()), report, folder, flags)


def fit(flags: Namespace) -> int:
    """Count files of events and fit their rates."""
    files = flags.files = event_files(flags.files)
    inputs = (*files, flags.border, flags.polygons, flags.voronoi, flags.nearest_node)
    folder = checked_folder(flags.out, inputs)
    check_extras(flags)
    calendar = make_calendar(flags)
    model = given(flags, *_MODEL_FLAGS) | _time_groups(flags, calendar)
    reader, recorded = reader_options(files, flags), windows(flags, calendar)
    source = files if len(files) > 1 else files[0]
    if needs_events(flags):
        events = read_events(source, **reader)
        data = count(events, make_zones(flags, events), calendar, **recorded)
    else:
        data = count_file(source, make_zones(flags, None), calendar, **reader, **recorded)
    report = _show_counts(describe_source(files, reader), data)
    if not data.arrivals.any():
        raise InputError("No event was counted, so there is nothing to fit.")
    solver = given(flags, "solver", "tol", "max_iter", "threads")
    solver["progress"] = sys.stderr.isatty()
    if not model:
        return _finish(_selection.fit(data, partial=flags.partial, **solver), report, folder, flags)
    result = regularized_model(data, partial=flags.partial, **model).solve(**solver)
    events_fitted = data.arrivals.sum() + flags.partial * data.unlocated.sum()
    kept = float((result.intensity * data.exposure).sum() / events_fitted)
    if kept < 0.95:
        warn(f"At these weights the rates give {kept:.0%} of the events. See --preserve-totals.")
    return _finish(result, report, folder, flags)


def replicate(flags: Namespace) -> int:
    """Repeat the paper's experiments."""
    from laspated_cvx.datasets import _replication

    folder = checked_folder(flags.out)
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


def _show_counts(source: str, data: Counts) -> str:
    """Print, and return, where every row went and what the cells are."""
    text = "\n\n".join([source, repr(data.report), repr(data.zones), repr(data)]) + "\n"
    say(text)
    return text


def _finish(result: Fit, report: str, folder: Path, flags: Namespace) -> int:
    text = f"{result!r}\n\n{result.certificate!r}\n"
    say(text)
    names = write_results(result, f"{report}\n{text}", folder, flags)
    say(f"Wrote to {folder}: {', '.join(names)}")
    return 0 if result.converged else NOT_CONVERGED
