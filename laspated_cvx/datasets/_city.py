"""A simulated city with its emergency calls."""

from dataclasses import dataclass
from numbers import Real

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from laspated_cvx._base.arrays import Floats, Seed, generator
from laspated_cvx._base.errors import InputError, check_limit
from laspated_cvx._base.summary import Summarised
from laspated_cvx._events import read_events
from laspated_cvx._space import Zones
from laspated_cvx._space.inputs import whole_number

_TZ, _FIRST_DAY = "America/Chicago", pd.Timestamp("2024-01-01")
# The city is laid out in km east and north of this longitude and latitude.
_CENTRE, _KM_PER_DEGREE = np.array([-89.0, 40.0]), np.array([85.4, 111.0])
_PIXEL, _BLOCK = 0.05, 0.5
_RESIDENTS = 300_000
_UNLOCATED, _OUTSIDE = 0.004, 0.002
_MAX_WEEKS, _MAX_EVENTS = 5200, 20_000_000

# For each activity, its hot spots: (east, north, radius, weight).
_HOT_SPOTS = {
    "home": [(0, 0, 4.5, 0.25), (-3.6, 1.8, 1.3, 1), (3.2, -2.2, 1.1, 0.9), (-1.5, -3, 0.8, 0.6)],
    "work": [(0.4, 0.3, 0.8, 1), (4.4, 2.4, 0.9, 0.35), (0, 0, 4, 0.02)],
    "night": [(-0.7, 1.2, 0.35, 1), (2.4, -0.6, 0.4, 0.4)],
}
# For each type, the share of all calls that each activity gives rise to.
_SHARES = {
    "EMS": {"home": 0.46, "work": 0.18, "night": 0.06},
    "FIRE": {"home": 0.09, "work": 0.03},
    "other": {"home": 0.06, "work": 0.09, "night": 0.03},
}
_DISTRICTS = {
    "Downtown": (0.4, 0.2),
    "Old Town": (-1.0, 1.4),
    "Westfield": (-4.0, 1.8),
    "Northgate": (-1.6, 4.0),
    "Hillcrest": (1.6, 3.0),
    "Ironworks": (4.6, 2.4),
    "Riverside": (2.6, -0.4),
    "Eastwood": (5.6, -0.8),
    "Lakeside": (3.2, -2.8),
    "Southbank": (0.6, -2.6),
    "Orchard": (-1.9, -3.2),
    "Millbrook": (-3.8, -1.0),
}
_STATIONS = [(0.2, 0.7), (-3.9, 1.4), (3.0, -1.9), (-1.8, -2.6), (4.0, 2.2), (-1.2, 3.6)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class City(Summarised):
    """A simulated city, in longitude and latitude. Made by `city`.

    Attributes
    ----------
    events : GeoDataFrame
        The calls, as `read_events` returns them, in order of time.
    observed : list of (start, end)
        The local window in which they were recorded, for `count`.
    border : GeoDataFrame
        One polygon.
    districts : GeoDataFrame
        Twelve polygons that fill the border, with the column ``name``.
    population : GeoDataFrame
        Blocks that fill the border, with the columns ``population`` and ``land_use``.
    stations : GeoDataFrame
        Six points, with the column ``name``.
    """

    events: gpd.GeoDataFrame
    observed: list[tuple[str, str]]
    border: gpd.GeoDataFrame
    districts: gpd.GeoDataFrame
    population: gpd.GeoDataFrame
    stations: gpd.GeoDataFrame

    def _summary(self) -> tuple[str, dict[str, str]]:
        (start, end), calls = self.observed[0], self.events["type"].value_counts()
        return f"Simulated city with {len(self.events):,} calls", {
            "types": ", ".join(f"{name} {number:,}" for name, number in calls.items()),
            "observed": f"{start} up to {end} ({_TZ})",
            "layers": "border, districts, population, stations",
        }


def city(*, weeks: int = 52, calls_per_day: float = 120, seed: Seed = 0) -> City:
    """Simulate the emergency calls of a city of 300,000 as a Poisson process.

    Calls of the types ``EMS``, ``FIRE`` and ``other`` come from homes, from workplaces on
    weekdays, and from two night-life quarters at weekends, so the map changes with the hour.
    As in real records, a few calls have no location (0.4%) or lie outside the border (0.2%).

    Parameters
    ----------
    weeks : int
        Weeks from Monday 2024-01-01, in America/Chicago. Clocks change in weeks 10 and 44.
    calls_per_day : float
        The expected number, over all types.
    seed : int or Generator
        It decides the calls. The map is always the same.
    """
    weeks = whole_number("weeks", weeks, 1, _MAX_WEEKS)
    if not isinstance(calls_per_day, Real) or not calls_per_day > 0:
        raise InputError(f"calls_per_day must be a number above 0, not {calls_per_day!r}.")
    check_limit("calls", 7 * weeks * calls_per_day, _MAX_EVENTS, "Simulate fewer weeks.")
    rng = generator(seed)
    outline, end = _outline(), _FIRST_DAY + pd.Timedelta(weeks=weeks)
    border = _layer([outline])
    hours = pd.date_range(_FIRST_DAY, end, freq="h", tz=_TZ, inclusive="left")
    districts = Zones.voronoi(border, _layer(shapely.points(list(_DISTRICTS.values()))))
    return City(
        events=_calls(outline, hours, calls_per_day / 24, rng),
        observed=[(f"{_FIRST_DAY:%Y-%m-%d}", f"{end:%Y-%m-%d}")],
        border=border,
        districts=districts.frame.assign(name=list(_DISTRICTS))[["name", "geometry"]],
        population=_blocks(outline),
        stations=_layer(
            shapely.points(_STATIONS), name=[f"Station {k + 1}" for k in range(len(_STATIONS))]
        ),
    )


def _in_degrees(points: Floats) -> Floats:
    return _CENTRE + points / _KM_PER_DEGREE


def _layer(shapes: ArrayLike, **columns: ArrayLike) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(columns, geometry=shapely.transform(shapes, _in_degrees), crs=4326)


def _outline() -> shapely.Polygon:
    angle = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    waves = [(2, 0.9, 1.3), (3, 0.55, 4.0), (5, 0.4, 0.8), (8, 0.2, 2.0), (17, 0.09, 0.0)]
    radius = 5.9 + sum(height * np.sin(turns * angle + phase) for turns, height, phase in waves)
    return shapely.Polygon(np.c_[radius * np.cos(angle), radius * np.sin(angle)])


def _square_centres(outline: shapely.Polygon, side: float) -> Floats:
    west, south, east, north = outline.bounds
    corners = np.meshgrid(np.arange(west, east, side), np.arange(south, north, side))
    return np.stack(corners, axis=-1).reshape(-1, 2) + side / 2


def _density(activity: str, points: Floats) -> Floats:
    east, north, radius, weight = np.transpose(_HOT_SPOTS[activity])
    squared = (points[:, :1] - east) ** 2 + (points[:, 1:] - north) ** 2
    return np.exp(-squared / (2 * radius**2)) @ weight


def _rhythm(activity: str, kind: str, hours: pd.DatetimeIndex) -> Floats:
    """Return the activity's level in each hour, by the wall clock, with a mean of 1."""
    hour, day = hours.hour.to_numpy() + 0.5, hours.day_of_week.to_numpy()

    def peak(at: float, sharpness: float) -> Floats:
        return np.exp(sharpness * (np.cos(2 * np.pi * (hour - at) / 24) - 1))

    if activity == "work":
        level = 0.04 + peak(13, 2.5) * np.where(day < 5, 1, 0.25)
    elif activity == "night":
        evening = (day - (hour < 12)) % 7  # the small hours belong to the day before
        level = peak(0.5, 5) * np.array([0.1, 0.1, 0.15, 0.35, 0.9, 1, 0.2])[evening]
    elif kind == "FIRE":
        level = 0.25 + peak(18, 2.5) * np.where(day < 5, 1, 1.3)
    else:
        level = 0.35 + 0.6 * peak(10, 3) + 0.7 * peak(19, 2)
    return level / level.mean()


def _calls(
    outline: shapely.Polygon, hours: pd.DatetimeIndex, per_hour: float, rng: np.random.Generator
) -> gpd.GeoDataFrame:
    pixels = _square_centres(outline, _PIXEL)
    pixels = pixels[shapely.contains_xy(outline.buffer(-_PIXEL), *pixels.T)]
    parts = []
    for kind, shares in _SHARES.items():
        for activity, share in shares.items():
            starts = hours.repeat(rng.poisson(per_hour * share * _rhythm(activity, kind, hours)))
            density, size = _density(activity, pixels), len(starts)
            places = rng.choice(pixels, size, p=density / density.sum())
            places += rng.uniform(-_PIXEL / 2, _PIXEL / 2, (size, 2))
            fate = rng.random(size)
            places[fate < _UNLOCATED] = np.nan
            far = fate > 1 - _OUTSIDE
            places[far] *= rng.uniform(9, 14, (far.sum(), 1)) / np.hypot(*places[far].T)[:, None]
            lon, lat = _in_degrees(places).round(6).T
            time = starts + pd.to_timedelta(rng.integers(3600, size=size), unit="s")
            parts.append(pd.DataFrame({"time": time, "type": kind, "lon": lon, "lat": lat}))
    table = pd.concat(parts).sort_values("time", kind="stable")
    return read_events(table, time="time", x="lon", y="lat", type="type", tz=_TZ)


def _blocks(outline: shapely.Polygon) -> gpd.GeoDataFrame:
    centres = _square_centres(outline, _BLOCK)
    squares = shapely.box(*(centres - _BLOCK / 2).round(9).T, *(centres + _BLOCK / 2).round(9).T)
    shapes = shapely.intersection(squares, outline)
    kept = shapely.area(shapes) > 0
    shapes, centres = shapes[kept], centres[kept]
    homes, jobs = _density("home", centres), _density("work", centres)
    residents = homes * shapely.area(shapes)
    return _layer(
        shapes,
        population=np.rint(_RESIDENTS * residents / residents.sum()).astype(int),
        land_use=np.select([jobs > 0.15, homes > 0.16], ["commercial", "residential"], "open"),
    )
