"""From flags to the cells: the zones, the calendar and its windows."""

from argparse import Namespace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.options import spelled_by
from laspated_cvx._cli.arguments import UsageError, given, has_only_labels
from laspated_cvx._cli.console import as_flag
from laspated_cvx._cli.reading import named_crs
from laspated_cvx._cli.settings import ZONES
from laspated_cvx._events.chunks import EventChunk
from laspated_cvx._files.cells import name_key
from laspated_cvx._files.layers import read_layer
from laspated_cvx._files.paths import PathLike, existing_path
from laspated_cvx._files.time_zones import zone_name
from laspated_cvx._formats import netcdf
from laspated_cvx._formats.zones import from_dataset, to_dataset
from laspated_cvx._space import Zones, bounding_box, convex_hull
from laspated_cvx._space.borders import far_off
from laspated_cvx._space.projection import CRSLike, as_crs
from laspated_cvx._time import Calendar, slots_of
from laspated_cvx._time.clock import DAY, HOUR, from_axis, to_axis
from laspated_cvx._time.parsing import FIXED, MONTHS, parse_length, parse_wall
from laspated_cvx._time.resolution import StampSample, describe_resolution

_DEFAULT_CELLS = 400
_OUTLINES = {None: convex_hull, "hull": convex_hull, "box": bounding_box}

_A_MONDAY = pd.Timestamp("2001-01-01")
_PERIODS = {"day": "1D", "week": "7D", "month": "1 month", "year": "1 year"}


def needs_events(flags: Namespace) -> bool:
    """Whether the zones depend on the events. If not, the file can be counted in chunks."""
    return flags.quadtree is not None or (flags.polygons is None and flags.border in _OUTLINES)


def save_zones(zones: Zones, path: PathLike) -> None:
    """Write zones alone, for a later run."""
    netcdf.write(path, "zones", {"zones": to_dataset(zones)})


def saved_zones(path: str) -> Zones:
    """Read the zones of a run's folder, or of any file that the package saved."""
    local = existing_path(path)
    _, groups = netcdf.read(local / ZONES if local.is_dir() else local)
    for name in "zones", "counts_zones":
        if name in groups:
            return from_dataset(groups[name])
    raise InputError(f"{path} holds counts without zones, so --zones cannot use it.")


def make_zones(flags: Namespace, events: gpd.GeoDataFrame | None) -> Zones:
    """Build the zoning that the flags ask for."""
    options, crs = given(flags, "neighbours"), named_crs(flags)
    if events is not None and has_only_labels(flags):
        return Zones.from_labels(events["zone_label"].cat.categories)
    if flags.polygons is not None:
        polygons = _read_map(flags.polygons, flags.zone_layer, "--zone-layer", crs)
        return Zones.from_polygons(polygons, _id_column(flags, polygons, flags.polygons), **options)
    if flags.border in _OUTLINES:
        border = _OUTLINES[flags.border](_without_strays(events))
    else:
        border = _read_map(flags.border, flags.border_layer, "--border-layer", crs)
    for build, path in (Zones.voronoi, flags.voronoi), (Zones.nearest_node, flags.nearest_node):
        if path is not None:
            sites = _read_map(path, flags.zone_layer, "--zone-layer", crs or border.crs)
            return build(border, sites, id=_id_column(flags, sites, path), **options)
    if flags.hexagons is not None:
        return Zones.hexagons(border, flags.hexagons, **options)
    if flags.quadtree is not None:
        return Zones.quadtree(border, events, max_events=flags.quadtree, **options)
    if flags.grid is not None:
        return Zones.grid(border, *flags.grid, **options)
    if (size := flags.grid_size) is None:
        size = np.sqrt(float(Zones.grid(border, 1, 1).area.sum()) / _DEFAULT_CELLS)
    return Zones.grid(border, size=size, **options)


def _read_map(path: str, layer: str | None, layer_flag: str, crs: CRSLike) -> gpd.GeoDataFrame:
    """Read a map file. One that has no CRS is taken to be in `crs`."""
    # --layer and --member belong to the file of events, and would not help here.
    with spelled_by(partial(as_flag, layer=layer_flag, member="a GIS")):
        shapes = read_layer(path, layer=layer)
    return shapes if shapes.crs is not None or crs is None else shapes.set_crs(as_crs(crs))


def _id_column(flags: Namespace, shapes: gpd.GeoDataFrame, path: str) -> str | None:
    """Return the column of a map's labels. Numbers from 0 must not pass for those of --zone."""
    if flags.zone_id is not None or flags.zone is None:
        return flags.zone_id
    columns = [column for column in shapes if column != shapes.active_geometry_name]
    alike = [column for column in columns if name_key(column) == name_key(flags.zone)]
    if len(alike) != 1:
        raise InputError(
            f"Name with --zone-id the column of {path} that holds the labels of --zone. Its "
            f"columns are {listed(columns, 40) or 'only its shapes'}."
        )
    return alike[0]


def _without_strays(events: gpd.GeoDataFrame) -> gpd.GeoSeries:
    """Drop the far-off points that would stretch a border, such as a stand-in (0, 0)."""
    places = events.geometry[~events.geometry.isna() & ~events.geometry.is_empty]
    if places.empty:
        raise InputError("No event has coordinates to draw a border round. Give --border FILE.")
    points = shapely.get_coordinates(places.array)
    if not (strays := far_off(points, places.crs)).any():
        return places
    first = places[strays].iloc[0]
    warn(
        f"The border leaves out {strays.sum():,} of the events, such as ({first.x:.10g}, "
        f"{first.y:.10g}), which lie far from the rest. To choose the region, give --border."
    )
    return places[~strays]


def make_calendar(flags: Namespace) -> Calendar:
    """Build the calendar that the flags ask for."""
    named = "week" if flags.period is None else flags.period
    period = number_or_text(_PERIODS.get(named.lower(), named))
    length, unit = parse_length(period, "--period")
    if flags.step is not None:
        step = [number_or_text(text) for text in flags.step]
        for one in step:
            parse_length(one, "--step")  # the calendar's own error would not name the flag
    elif unit == MONTHS:
        step = ["1 month" if length > 1 else "1D"]
    elif unit == FIXED:
        step = ["1h"]
    else:
        raise UsageError("A --period that is a plain number needs --step.")
    steps = step if len(step) > 1 else step[0]
    origin = (
        number_or_text(flags.origin) if isinstance(period, float) and flags.origin else flags.origin
    )
    if origin is not None and not isinstance(period, float):
        parse_wall(origin, "--origin")
    calendar = Calendar.periodic(period, steps, origin=origin)
    if flags.holidays is None:
        return calendar
    country, _, subdivision = flags.holidays.partition("-")
    holidays = Calendar.holidays(country, subdivision=subdivision.upper() or None)
    try:
        slots = Calendar.daily(steps)
    except InputError:  # the steps are longer than a day, or do not fill it
        slots = None
    return calendar.with_special(holidays, slots=slots)


def follow_stamps(flags: Namespace, chunk: EventChunk) -> None:
    """Set the calendar's flags so that no slot is shorter than what a stamp stands for."""
    values, valid = to_axis(chunk.time)
    if not valid.any():
        return
    tz = zone_name(getattr(chunk.time.dtype, "tz", None))
    events = len(values) if chunk.count is None else int(chunk.count.sum())
    stamps = StampSample.of(values[valid], tz, HOUR, chunk.months)
    found = stamps.resolution(slots_of(Calendar.weekly("1h")).rule, events, tz)
    if found is None or found.span <= HOUR:
        return
    flags.step = [describe_resolution(found)]
    if found.unit == MONTHS:
        flags.period, flags.origin = "year", f"2001-{int(found.origin) + 1:02}-01"
    elif found.span > DAY:
        flags.period, flags.origin = flags.step[0], str(from_axis([found.origin], None)[0])
    elif found.origin:
        flags.origin = str(_A_MONDAY + pd.Timedelta(microseconds=found.origin))


def windows(flags: Namespace, calendar: Calendar) -> dict[str, Any]:
    """Return the options of `count` that say when events were recorded."""
    read = number_or_text if slots_of(calendar).numeric else str
    return {
        name: [(read(start), read(end)) for start, end in pairs]
        for name, pairs in (("observed", flags.observed), ("outages", flags.outage))
        if pairs
    }


def number_or_text(text: str) -> float | str:
    """Read a length or a time that may be a plain number."""
    try:
        return float(text)
    except ValueError:
        return text
