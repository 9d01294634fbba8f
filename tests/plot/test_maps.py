import html
import json
import re

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.colors import LogNorm, to_hex
from pyproj import Geod

import laspated_cvx as lsp

AWKWARD = r"$\oops$ <b>{{ 7*191 }}`</script>"


def painted(ax):
    return ax.collections[0].get_array().filled(np.nan)


def key_label(ax):
    return ax.collections[0].colorbar.ax.get_ylabel()


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    column, row = ax.transData.transform((x, y))
    return to_hex(pixels[len(pixels) - int(row), int(column)] / 255)


def fit_of(arrivals, observations=1):
    """Fit M / N for one type and time; `arrivals` runs over zones."""
    shaped = [np.reshape(each, (1, -1, 1)) for each in (arrivals, observations)]
    return lsp.regularized_model(lsp.Counts.from_arrays(*shaped, 1.0)).solve()


def strip(number, *, west=0.0, south=0.0, crs=None):
    left = west + np.arange(number)
    return gpd.GeoSeries(shapely.box(left, south, left + 1, south + 1), crs=crs)


def test_a_map_shows_the_mean_over_the_observed_hours(district_fit):
    table = district_fit.to_frame().query("type != 'other' and (hour >= 22 or hour <= 2)")
    table = table.assign(events=table["intensity"] * table["exposure"])
    sums = table.groupby(["zone", "type"])[["events", "exposure"]].sum()
    rates = (sums["events"] / sums["exposure"]).groupby("zone").sum()
    zones, chosen = district_fit.data.zones, {"type": ["EMS", "FIRE"], "hour": slice(22, 2)}
    ax = district_fit.plot.map(**chosen)
    np.testing.assert_allclose(painted(ax), rates[zones.labels])
    assert key_label(ax) == "events per day"
    assert ax.get_title() == "Mean rate: EMS + FIRE, hour 22 to 2"
    dense = district_fit.plot.map(per_area=True, scale="linear", **chosen)
    np.testing.assert_allclose(painted(dense), rates[zones.labels] / zones.area.values)
    assert key_label(dense) == "events per week per km²"


def test_some_zones_are_drawn_in_their_own_places(district_fit, city):
    ax = district_fit.plot.map(zone=["Orchard", "Downtown"])
    shapes = city.districts.set_index("name").geometry[["Downtown", "Orchard"]]
    for path, shape in zip(ax.collections[0].get_paths(), shapes, strict=True):
        np.testing.assert_allclose(path.get_extents().extents, shape.bounds)
    np.testing.assert_allclose(painted(ax), painted(district_fit.plot.map())[[0, 10]])


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(("west", "south"), [(10, 0), (10, 69), (178.5, -45)])
def test_a_kilometre_is_as_long_east_as_north(west, south):
    ax = fit_of([1, 2, 3]).plot.map(zones=strip(3, west=west, south=south, crs=4326))
    ax.figure.canvas.draw()
    lon, lat = west + 1, south + 0.5
    ends = [Geod(ellps="WGS84").fwd(lon, lat, bearing, 1000)[:2] for bearing in (90, 0)]
    moves = ax.transData.transform(ends)
    east, north = np.hypot(*(moves - ax.transData.transform((lon, lat))).T)
    assert east == pytest.approx(north, rel=0.01)
    assert np.ptp(ax.get_xlim()) < 3.5
    if west > 170:
        assert {"179°E", "180°", "179°W"} <= {text.get_text() for text in ax.get_xticklabels()}


@pytest.mark.parametrize(("crs", "name"), [(None, "x"), (32616, "easting (m)")])
def test_a_plane_has_equal_axes(crs, name):
    ax = fit_of([1, 2]).plot.map(zones=strip(2, crs=crs))
    assert (ax.get_aspect(), ax.get_xlabel()) == (1, name)


def test_holes_stay_empty_whichever_way_they_wind():
    outer, inner = shapely.box(0, 0, 3, 3), shapely.box(1, 1, 2, 2)
    ring = shapely.Polygon(outer.exterior, [inner.exterior])
    ax = fit_of([1]).plot.map(zones=shapely.MultiPolygon([ring, shapely.box(4, 0, 5, 3)]))
    assert colour_at(ax, 1.5, 1.5) == "#ffffff"
    assert colour_at(ax, 0.5, 0.5) == colour_at(ax, 4.5, 1) == "#fde725"


def test_an_unidentified_zone_is_grey_and_an_empty_one_is_not():
    ax = fit_of([900, 0, 0, 2], [1, 1, 0, 1]).plot.map(zones=strip(4))
    assert isinstance(ax.collections[0].norm, LogNorm)
    assert "log scale" in key_label(ax)
    assert ax.collections[0].norm.vmin > 0.1  # the floor does not stretch the scale
    assert (colour_at(ax, 1.5, 0.7), colour_at(ax, 2.5, 0.7)) == ("#440154", "#cccccc")
    assert ax.get_legend().get_texts()[0].get_text() == "no data"


def test_a_sliver_does_not_set_the_scale():
    shapes = gpd.GeoSeries(shapely.box([0, 1, 2], 0, [1, 2, 2.001], 1))
    colours = fit_of([4, 6, 1]).plot.map(zones=shapes, per_area=True).collections[0]
    assert colours.norm.vmax == pytest.approx(6)
    assert colours.colorbar.extend == "max"


def test_zones_are_matched_by_label(district_fit, city):
    data = district_fit.data
    bare = lsp.Counts.from_arrays(data.arrivals, data.observations, 2.0)
    fit = lsp.regularized_model(bare).solve()
    with pytest.raises(lsp.InputError, match="zones="):
        fit.plot.map()
    ax = fit.plot.map(zones=lsp.Zones.from_polygons(city.districts[::-1], "name"))
    first = ax.collections[0].get_paths()[0].get_extents().extents
    np.testing.assert_allclose(first, city.districts.geometry[0].bounds)
    with pytest.raises(lsp.InputError, match="lacks the zones 'Downtown'"):
        fit.plot.map(zones=lsp.Zones.from_polygons(city.districts[1:], "name"))
    with pytest.raises(lsp.InputError, match="12 zones, and zones= 3"):
        fit.plot.map(zones=strip(3))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"type": "ems"}, "no type 'ems'. Choose from 'EMS'"),
        ({"kind": "EMS"}, "'kind' is neither an option"),
        ({"weekday": slice("Mon", "Friday")}, "no weekday 'Friday'"),
        ({"weekday": "Mon", "day": 3}, "No time matches"),
        ({"type": []}, "No type matches"),
        ({"scale": "sqrt"}, "Unknown scale"),
        ({"limits": (0, 1), "scale": "log"}, "0 < low < high"),
        ({"limits": 3}, "limits must be"),
        ({"cmap": "nothing"}, "Unknown cmap"),
        ({"ax": "left"}, "ax must be"),
    ],
)
def test_a_bad_option_is_named_and_leaves_no_figure(district_fit, options, cause):
    with pytest.raises(lsp.InputError, match=cause):
        district_fit.plot.map(**options)
    assert not plt.get_fignums()


@pytest.mark.slow
def test_panels_draw_each_type_on_the_given_axes(district_fit):
    _, given = plt.subplots(1, 3)
    panels = district_fit.plot.panels(axes=given, limits=(0, 1), weekday="Sat")
    assert list(panels) == list(given)
    for ax, name in zip(panels, ["EMS", "FIRE", "other"], strict=True):
        alone = district_fit.plot.map(type=name, weekday="Sat")
        np.testing.assert_array_equal(painted(ax), painted(alone))
        assert ax.collections[0].get_clim() == (0, 1)
    assert len(district_fit.plot.panels("profile", type=["EMS", "other"])) == 2
    with pytest.raises(lsp.InputError, match="3 panels to draw, but only 2"):
        district_fit.plot.panels(axes=given[:2])


def test_panels_share_one_kind_of_scale():
    data = lsp.Counts.from_arrays([[[4], [5], [6]], [[1], [2], [90]]], 1, 1.0)
    fit = lsp.regularized_model(data).solve()
    assert "log" not in key_label(fit.plot.map(type=0, zones=strip(3)))
    assert all("log" in key_label(ax) for ax in fit.plot.panels(zones=strip(3)))


def test_uncertainty_is_that_of_the_intervals(district_fit):
    hours = district_fit.data.exposure
    hours = hours * (hours["type"] == "FIRE")
    limits = district_fit.rate_interval(by="zone", weights=hours, level=0.8)
    spread = 100 * (limits["upper"] - limits["lower"]) / (limits["upper"] + limits["lower"])
    ax = district_fit.plot.uncertainty(type="FIRE", level=0.8)
    np.testing.assert_allclose(painted(ax), spread, rtol=1e-6)
    assert key_label(ax).startswith("80% interval")
    one = district_fit.plot.uncertainty(type="FIRE", level=0.8, zone="Orchard")
    np.testing.assert_allclose(painted(one), [spread.sel(zone="Orchard")], rtol=1e-6)


def test_uncertainty_falls_with_the_root_of_the_count():
    fit = fit_of([10_000, 40_000, 0], [1, 1, 0])
    ax = fit.plot.uncertainty(zones=strip(3), method="counts")
    np.testing.assert_allclose(painted(ax), [1.645, 1.645 / 2, np.nan], rtol=0.01)


def test_residuals_by_zone_are_a_map_around_zero(district_fit):
    data = district_fit.data
    expected = (district_fit.intensity * data.exposure).sum(["type", "time"])
    pearson = (data.arrivals.sum(["type", "time"]) - expected) / np.sqrt(expected)
    ax = district_fit.plot.residuals(by="zone", kind="pearson")
    np.testing.assert_allclose(painted(ax), pearson)
    assert sum(ax.collections[0].get_clim()) == 0


@pytest.fixture(scope="module")
def awkward_fit():
    table = pd.DataFrame({"t": [0.5, 1.5], "x": [0.5, 1.5], "y": 0.5, "kind": AWKWARD})
    events = lsp.read_events(table, time="t", x="x", y="y", type="kind", crs=None)
    layer = gpd.GeoDataFrame({"name": [AWKWARD, "b"]}, geometry=strip(2))
    calendar = lsp.Calendar.intervals(2, {AWKWARD: [(0, 1)]})
    data = lsp.count(events, lsp.Zones.from_polygons(layer, "name"), calendar, observed=(0, 2))
    return lsp.regularized_model(data).solve()


@pytest.mark.parametrize("kind", ["map", "profile", "uncertainty"])
def test_labels_are_never_read_as_formulas(awkward_fit, kind):
    ax = getattr(awkward_fit.plot, kind)(type=AWKWARD)
    ax.figure.canvas.draw()  # a formula with \oops would fail here
    assert AWKWARD in ax.get_title()


def features_of(chart):
    page = chart.get_root().render()
    return page, json.loads(re.search(r"_add\((\{.*\})\);", page)[1])["features"]


def test_the_interactive_map_keeps_labels_as_text(awkward_fit):
    page, features = features_of(awkward_fit.plot.interactive(type=AWKWARD))
    assert html.unescape(features[0]["properties"]["zone"]) == AWKWARD
    assert not re.search(r"[<>`{$\\]", features[0]["properties"]["zone"])
    assert "<b>" not in page
    assert "{{ 7" not in page
    assert AWKWARD in html.unescape(page)  # the title, which Jinja did not evaluate
    assert "L.CRS.Simple" in page


@pytest.mark.parametrize("crs", [4326, 32760])
def test_the_interactive_map_is_in_one_piece_across_180(crs):
    shapes = strip(3, west=178.5, south=-40, crs=4326).to_crs(crs)
    _, features = features_of(fit_of([1, 2, 0], [1, 1, 0]).plot.interactive(zones=shapes))
    assert [each["properties"]["value"] for each in features] == ["1", "2", "no data"]
    west, south, east, north = gpd.GeoDataFrame.from_features(features).total_bounds
    np.testing.assert_allclose(
        [west % 360, south, east - west, north], [178.5, -40, 3, -39], atol=0.02
    )
