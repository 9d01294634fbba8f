"""Time `count` against `geopandas.sjoin` plus `groupby`, on Rio's zones, in one run.

Usage: python benchmarks/counting.py [--events N] [--repeats K]
Both sides start from the same GeoDataFrame and from zones whose search index is not yet built,
and their counts are compared: they differ on events within rounding of the outer border, which
`count` takes in. Times are CPU seconds, so that other programs disturb them little.
The shapes are read from $LASPATED_DATA (default ../shared/data).
"""

import argparse
import os
import pickle
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

import laspated_cvx as lsp

DATA = Path(os.environ.get("LASPATED_DATA", Path(__file__).parents[2] / "shared" / "data"))
TZ = "America/Sao_Paulo"
WINDOW = ("2016-01-04", "2018-01-01")


def simulate(size, districts, rng):
    """Scatter events round the districts' centres, in no order of time or place."""
    centres = districts.representative_point().to_crs(4326).get_coordinates().to_numpy()
    x, y = (centres[rng.integers(len(centres), size=size)] + rng.normal(0, 0.01, (size, 2))).T
    start, end = (pd.Timestamp(day, tz=TZ).value // 10**9 for day in WINDOW)
    times = pd.to_datetime(rng.integers(start, end, size), unit="s", utc=True).tz_convert(TZ)
    types = pd.Categorical.from_codes(rng.integers(3, size=size), ["high", "low", "middle"])
    points = gpd.points_from_xy(x, y, crs=4326)
    return gpd.GeoDataFrame({"time": times, "type": types}, geometry=points)


def with_count(events, zones):
    calendar = lsp.Calendar.weekly("30min")
    return lsp.count(events, zones, calendar, observed=WINDOW).arrivals.to_numpy()


def grouped(joined):
    local = joined["time"].dt.tz_localize(None).dt
    slot = local.day_of_week * 48 + local.hour * 2 + local.minute // 30
    return joined.groupby(["type", "position", slot.to_numpy()], observed=True).size()


def points_in_polygons(events, polygons):
    return grouped(gpd.sjoin(events, polygons))


def polygons_on_points(events, polygons):
    # A new array, so that the points' index is not left over from the last run.
    points = gpd.array.GeometryArray(np.asarray(events.geometry), events.crs)
    return grouped(gpd.sjoin(polygons, events.set_geometry(points)))


def best(repeats, function, events, zones):
    """Time a function on copies of the zones, which have no search index yet."""
    times = []
    for _ in range(repeats):
        fresh = pickle.loads(pickle.dumps(zones))
        start = time.process_time()
        result = function(events, fresh)
        times.append(time.process_time() - start)
    return min(times), result


def best_sjoin(repeats, events, zones):
    """Time the join in the direction that a trial on some of the events finds quicker."""
    polygons = zones.frame[["geometry"]].assign(position=range(len(zones)))
    ways = (points_in_polygons, polygons_on_points)
    way = min(ways, key=lambda way: best(1, way, events[: len(events) // 10], polygons)[0])
    return best(repeats, way, events, polygons)


def misplaced(ours, theirs):
    """Count the events on which the two differ."""
    dense = np.zeros_like(ours)
    dense[theirs.index.codes[0], *(theirs.index.get_level_values(k) for k in (1, 2))] = theirs
    return int(np.maximum(ours - dense, 0).sum().clip(np.maximum(dense - ours, 0).sum()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    shapes = DATA / "rio" / "shapes"
    districts = gpd.read_file(shapes / "districts.shp").to_crs(4326)
    zonings = {
        "grid 10 x 10": lsp.Zones.grid(shapes / "border.shp", 10, 10),
        "grid 100 x 100": lsp.Zones.grid(shapes / "border.shp", 100, 100),
        "hexagons 8": lsp.Zones.hexagons(shapes / "border.shp", 8),
        "districts": lsp.Zones.from_polygons(districts),
    }
    rng = np.random.default_rng(0)
    events = simulate(options.events, districts, rng)
    print(f"{options.events:,} events, best of {options.repeats}")
    print(f"{'zones':<16}{'count s':>9}{'sjoin s':>9}{'ratio':>7}{'differ':>8}")
    for name, zones in zonings.items():
        ours, counts = best(options.repeats, with_count, events, zones)
        theirs, sizes = best_sjoin(options.repeats, events, zones)
        row = f"{ours:>9.3f}{theirs:>9.3f}{theirs / ours:>7.1f}"
        print(f"{name:<16}{row}{misplaced(counts, sizes):>8}")

    zones = zonings["grid 10 x 10"]
    small, _ = best(options.repeats, with_count, events, zones)
    events = simulate(10 * options.events, districts, rng)
    large, _ = best(options.repeats, with_count, events, zones)
    print(f"10 times the events: {large:.3f} s, {large / small:.1f} times as long")


if __name__ == "__main__":
    main()
