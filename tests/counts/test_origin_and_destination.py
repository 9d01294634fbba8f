"""Pairs of zones, and counting trips on them."""

import itertools
import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx._base import memory

ZONES = lsp.Zones.grid(gpd.GeoSeries([shapely.box(10, 50, 13, 52)], crs=4326), 3, 2)
PAIRS, DAY = ZONES.pairs(), lsp.Calendar.periodic("1D", "6h")
WINDOW = ("2024-01-01", "2024-01-15")
POINTS = {"time": "when", "x": "lon", "y": "lat", "to": ("lon2", "lat2")}


def trips(n=600):
    """Some ends are blank, some outside the zones, and some trips after the window."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"when": np.datetime64("2024-01-01T00:00") + rng.integers(0, 22_000, n)})
    for end in ("", "2"):
        table["lon" + end] = np.where(rng.random(n) < 0.1, np.nan, rng.uniform(9.8, 13.2, n))
        table["lat" + end] = rng.uniform(50, 52, n)
    return table


def counted(events, zones=PAIRS):
    return lsp.count(events, zones, DAY, observed=WINDOW)


def test_pairs_are_neighbours_if_one_end_is_the_same_and_the_others_are_neighbours():
    near = {*map(tuple, ZONES.edges)} | {*map(tuple, ZONES.edges[:, ::-1])}
    apart = dict(zip(map(tuple, ZONES.edges), ZONES.distances, strict=True))
    ends, wanted = list(itertools.product(range(6), repeat=2)), {}
    for (k, (a, b)), (m, (c, d)) in itertools.combinations(enumerate(ends), 2):
        if (a == c and (b, d) in near) or (b == d and (a, c) in near):
            wanted[k, m] = apart[(b, d) if a == c else (a, c)]
    assert list(map(tuple, PAIRS.edges)) == list(wanted)
    np.testing.assert_allclose(PAIRS.distances, list(wanted.values()))
    assert list(PAIRS.labels) == [f"{a} → {b}" for a, b in ends]


def test_pairs_are_equal_only_if_their_ends_are():
    assert pickle.loads(pickle.dumps(PAIRS)) == PAIRS == ZONES.pairs()
    assert lsp.Zones.from_labels(range(6), pairs=ZONES.edges).pairs() != PAIRS
    assert lsp.Zones.from_labels(PAIRS.labels, pairs=np.array(PAIRS.labels)[PAIRS.edges]) != PAIRS


def test_every_trip_goes_where_a_loop_puts_it():
    table = trips()
    arrivals, unlocated, classes = np.zeros((6, 6, 4), int), np.zeros(4, int), []
    for row in table.itertuples():
        if row.when >= pd.Timestamp(WINDOW[1]):
            classes.append("outside_window")
        elif np.isnan(row.lon + row.lon2):
            classes.append("no_location")
            unlocated[row.when.hour // 6] += 1
        elif not (10 < row.lon < 13 and 10 < row.lon2 < 13):
            classes.append("outside_zones")
        else:
            classes.append("counted")
            a, b = (int(x - 10) + 3 * int(y - 50) for x, y in (row[2:4], row[4:6]))
            arrivals[a, b, row.when.hour // 6] += 1
    data = counted(lsp.read_events(table, **POINTS))
    np.testing.assert_array_equal(data.arrivals[0], arrivals.reshape(36, 4))
    np.testing.assert_array_equal(data.unlocated[0], unlocated)
    np.testing.assert_array_equal(data.arrivals.groupby("origin").sum()[0], arrivals.sum(1))
    np.testing.assert_array_equal(data.arrivals.groupby("destination").sum()[0], arrivals.sum(0))
    assert len(set(classes)) == 4
    for name in set(classes):
        assert list(data.report.rows(name)) == [k for k, own in enumerate(classes) if own == name]


def test_every_way_to_give_the_destination_counts_alike(tmp_path):
    table = trips()
    events = lsp.read_events(table, **POINTS)
    wanted = counted(events)
    table["end"] = events["to_geometry"].to_wkt(rounding_precision=-1)
    for end in ("", "2"):
        number = np.floor(table["lon" + end] - 10) + 3 * np.floor(table["lat" + end] - 50)
        table["zone" + end] = number.mask(abs(table["lon" + end] - 11.5) > 1.5, 99)
    layer = gpd.GeoDataFrame(table, geometry=events.geometry).to_crs(3857)
    files = [tmp_path / "first.csv", tmp_path / "second.gpkg"]
    table[:300].to_csv(files[0], sep=";", decimal=",", index=False)
    layer[300:].drop(columns=["lon", "lat"]).to_file(files[1])
    found = [
        counted(events.to_crs(3857)),
        counted(lsp.read_events(layer, time="when", to=["lon2", "lat2"])),
        counted(lsp.read_events(table, **POINTS | {"to": "end"})),
        counted(lsp.read_events(files, **POINTS)),
        lsp.count_file(files, PAIRS, DAY, observed=WINDOW, chunk_rows=70, **POINTS),
    ]
    both = {"x": "lon2", "y": "lat2", "zone": "zone2"}
    found.append(counted(lsp.read_events(table, **POINTS | {"to": both})))
    by_label = lsp.read_events(table, time="when", zone="zone", to="zone2")
    for zones in (ZONES, lsp.Zones.from_labels(range(6))):
        with pytest.warns(lsp.LaspatedWarning, match="No zone has the label '99'"):
            found.append(counted(by_label, zones.pairs()))
    for data in found:
        xr.testing.assert_identical(data.arrivals, wanted.arrivals)
        for name in ("no_location", "outside_zones"):
            np.testing.assert_array_equal(data.report.rows(name), wanted.report.rows(name))


def test_a_table_of_totals_by_origin_and_destination():
    table = pd.DataFrame(
        {"from": list("AABB"), "to": ["B", "b ", "A", None], "n": [3, 4, 5, 6], "day": "2024-01-02"}
    )
    events = lsp.read_events(table, time="day", zone="from", to="to", count="n")
    data = lsp.count(events, lsp.Zones.from_labels(["A", "B"]).pairs(), lsp.Calendar.weekly("1D"))
    totals = data.arrivals.sum(["type", "time"]).to_series().to_dict()
    assert totals == {"A → A": 0, "A → B": 7, "B → A": 5, "B → B": 0}
    assert data.report.events["no_location"] == 6


def test_zones_that_are_not_pairs_count_trips_at_their_origin():
    with_to, without = (lsp.read_events(trips(), **POINTS | each) for each in ({}, {"to": None}))
    assert counted(with_to, ZONES).report == counted(without, ZONES).report
    xr.testing.assert_identical(counted(with_to, ZONES).arrivals, counted(without, ZONES).arrivals)
    with pytest.raises(lsp.InputError, match=r"no destination.*to=\('lon2', 'lat2'\)"):
        counted(without)
    with pytest.raises(lsp.InputError, match="no destination"):
        lsp.count_file(trips(), PAIRS, DAY, **POINTS | {"to": None})


def test_counts_on_pairs_add_and_are_saved(tmp_path):
    events = lsp.read_events(trips(), **POINTS)
    first = lsp.count(events, PAIRS, DAY, observed=(WINDOW[0], "2024-01-08"))
    first.save(tmp_path / "first.nc")
    again = lsp.load(tmp_path / "first.nc")
    assert again.zones == PAIRS
    second = lsp.count(events, again.zones, DAY, observed=("2024-01-08", WINDOW[1]))
    xr.testing.assert_identical((again + second).arrivals, counted(events).arrivals)


def test_flaws_of_the_destination_are_named():
    table = trips().astype({"lon2": object})
    table.loc[3, "lon2"] = "unknown place"
    with pytest.warns(lsp.LaspatedWarning, match="'lon2' of the destinations.*row 3"):
        assert lsp.read_events(table, **POINTS)["to_geometry"][3] is None
    with pytest.raises(lsp.InputError, match=r"coordinates of the destinations.*metres"):
        lsp.read_events(trips().assign(lat2=5e6), **POINTS)
    with pytest.raises(lsp.InputError, match=r"columns in to=.*swapped"):
        counted(lsp.read_events(trips(), **POINTS | {"to": ("lat2", "lon2")}))
    events = lsp.read_events(trips().assign(zone="A"), **POINTS, zone="zone")
    with pytest.raises(lsp.InputError, match=r"no shapes.*to="):
        counted(events, lsp.Zones.from_labels(["A"]).pairs())
    with pytest.raises(lsp.InputError, match="'to_geometry' must hold points"):
        counted(events.assign(to_geometry="home"))


@pytest.mark.parametrize(
    ("to", "message"),
    [
        (("lon2", "lat2", "when"), "takes the names"),
        ((), "takes the names"),
        (("lon2", None), "takes the names"),
        ({"x": "lon2"}, "takes the names"),
        (np.zeros(600), "takes the names"),
        (("lon2", "lon2"), "twice"),
        (("lon", "lat"), "is the origin"),
        (("lon2", "lat3"), "lat3"),
        ("lon2", "must hold points"),
    ],
)
def test_a_wrong_destination_is_refused(to, message):
    with pytest.raises(lsp.InputError, match=message):
        lsp.read_events(trips(), **POINTS | {"to": to})


def test_too_many_pairs_are_refused_before_they_are_made(monkeypatch):
    with pytest.raises(lsp.LimitError, match="2,500,000,000 pairs of 50,000 zones"):
        lsp.Zones.from_labels(range(50_000)).pairs()
    monkeypatch.setattr(memory, "_rooms", lambda: [(50 * 2**20, "on this machine")])
    with pytest.raises(lsp.LimitError, match=r"810,000 pairs of 900 zones.*50 MiB"):
        lsp.Zones.from_labels(range(900)).pairs()


def test_what_pairs_cannot_do_is_said():
    with pytest.raises(lsp.InputError, match="pairs already"):
        PAIRS.pairs()
    with pytest.raises(lsp.InputError, match="A → B → C"):
        lsp.Zones.from_labels(["A", "C", "A → B", "B → C"]).pairs()
    with pytest.raises(lsp.InputError, match="pairs of an origin and a destination"):
        counted(lsp.read_events(trips(), **POINTS)).rezone(ZONES)
