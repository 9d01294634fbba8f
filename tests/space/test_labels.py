"""Zones that are only labels."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx import InputError, Zones

WINDOW, LATER = ("2024-01-01", "2024-03-25"), ("2024-03-25", "2024-04-22")
CALENDAR = lsp.Calendar.weekly("12h")
NAMES = ["Sants, Montjuïc", "渋谷区", 'the "Old" town', "NA"]
SQUARES = [shapely.box(k, 0, k + 1, 1) for k in range(4)]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (NAMES, NAMES),
        (range(3, 0, -1), [3, 2, 1]),
        (pd.Series([7.0, None, 3.0, 7.0]), [3, 7]),
        (pd.Series([7, None, 3], dtype="Int64"), [3, 7]),
        (pd.Categorical(["b", "a", "b"]), ["a", "b"]),
        (np.array(["b ", "a", "", "b"]), ["a", "b"]),
        (xr.DataArray(["007", "7"]), ["007", "7"]),
        ({"b", "a"}, ["a", "b"]),
        ([1, "a"], ["1", "a"]),
    ],
)
def test_labels_in_any_form(given, expected):
    zones = Zones.from_labels(given)
    assert zones.labels.tolist() == expected
    assert len(zones) == len(expected)
    assert zones.edges.shape == (0, 2)


@pytest.mark.parametrize(
    "pairs",
    [
        [(5, 30), (10, 5), (30, 5), (5, 5)],
        np.array([[5.0, 30], [10, 5]]),
        pd.DataFrame({"a": ["5", "5"], "b": [30, 10]}),
        {5: [30, 10], 30: 5},
        zip([5, 5], [30, 10], strict=True),
    ],
)
def test_pairs_are_labels_and_edges_are_positions(pairs):
    assert Zones.from_labels([30, 10, 5], pairs=pairs).edges.tolist() == [[0, 2], [1, 2]]


@pytest.mark.parametrize(
    ("labels", "pairs", "cause"),
    [
        ("district", None, "list or a column"),
        (3, None, "list or a column"),
        (pd.DataFrame({"a": [1]}), None, "whole table"),
        ([None, " "], None, "no labels"),
        ([[1], [2]], None, "text or a number"),
        (["a", "b"], [(0, 1)], "names 0, 1.*not as positions"),
        (["a", "b"], ("a", "b"), "pairs of labels"),
        (["a", "b"], [("a", "b", "a")], "pairs of labels"),
    ],
)
def test_bad_labels_and_pairs(labels, pairs, cause):
    with pytest.raises(InputError, match=cause):
        Zones.from_labels(labels, pairs=pairs)


def test_what_needs_shapes_is_refused_by_name():
    zones = Zones.from_labels(NAMES)
    layer = gpd.GeoDataFrame({"n": range(4)}, geometry=SQUARES)
    for use in (
        lambda: zones.area,
        lambda: zones.distances,
        lambda: zones.frame,
        lambda: zones.overlap(layer),
        lambda: Zones.from_polygons(layer).overlap(zones),
        lambda: zones.area_by(layer, "n"),
        lambda: zones.allocate(layer, "n"),
    ):
        with pytest.raises(InputError, match="only labels"):
            use()
    assert "no shapes" in repr(zones)


def test_equal_zones_have_the_same_labels_and_neighbours():
    zones = Zones.from_labels(NAMES, pairs=[NAMES[:2]])
    assert zones == Zones.from_labels(NAMES, pairs=[NAMES[1::-1]])
    assert zones == pickle.loads(pickle.dumps(zones))
    assert zones != Zones.from_labels(NAMES)
    assert zones != Zones.from_labels(NAMES[::-1], pairs=[NAMES[:2]])
    assert Zones.from_labels([0]) != Zones.from_polygons(SQUARES[:1])


@pytest.fixture(scope="module", params=[NAMES, [40, 7, 113, 1]], ids=["text", "numbers"])
def twins(request):
    """Fits to the same events: placed by their labels, and by their points."""
    labels, rng = request.param, np.random.default_rng(0)
    zone = rng.choice(4, 3000, p=[0.1, 0.2, 0.3, 0.4])
    hours = pd.to_timedelta(rng.uniform(0, 12 * 168, len(zone)), "h")
    table = pd.DataFrame({"t": pd.Timestamp(WINDOW[0]) + hours, "x": zone + 0.5, "y": 0.5})
    table = table.assign(ward=np.array(labels)[zone], kind=rng.choice(["a", "b"], len(zone)))
    shaped = Zones.from_polygons(gpd.GeoDataFrame({"ward": labels}, geometry=SQUARES), "ward")
    bare = Zones.from_labels(labels, pairs=np.array(labels)[shaped.edges])
    read = {"time": "t", "type": "kind"}
    by_label = lsp.read_events(table, zone="ward", **read)
    by_point = lsp.read_events(table, x="x", y="y", crs=None, **read)
    return [
        lsp.fit(lsp.count(events, zones, CALENDAR, observed=WINDOW), progress=False)
        for events, zones in ((by_label, bare), (by_point, shaped))
    ]


@pytest.mark.slow
def test_labels_give_what_shapes_give(twins, tmp_path):
    twins[0].save(tmp_path / "fit.nc")
    loaded = lsp.load(tmp_path / "fit.nc")
    assert loaded.data.zones == twins[0].data.zones
    for result in (
        lambda fit: fit.intensity,
        lambda fit: fit.forecast(*LATER, every="1 week"),
        lambda fit: fit.rate_interval(by="zone"),
        lambda fit: fit.prediction_interval(*LATER, by="zone"),
        lambda fit: fit.residuals(twins[1].data, by="zone"),
        lambda fit: lsp.regularized_model(fit.data, zone_weight=1).solve().intensity,
    ):
        for fit in twins[0], loaded:
            xr.testing.assert_allclose(result(fit), result(twins[1]))
    ours, theirs = (fit.data for fit in twins)
    assert lsp.spatial_randomness(ours, area=1) == lsp.spatial_randomness(theirs)
    with pytest.raises(InputError, match=r"only labels.*area="):
        lsp.spatial_randomness(ours)


def test_simulated_events_name_their_zone_and_count_again(twins):
    fit = twins[0]
    events = fit.simulate(*LATER, seed=1)
    assert events.geometry.isna().all()
    again = lsp.count(events, fit.data.zones, CALENDAR, observed=LATER)
    placed = lsp.count(
        twins[1].simulate(*LATER, seed=1), twins[1].data.zones, CALENDAR, observed=LATER
    )
    xr.testing.assert_equal(again.arrivals, placed.arrivals)
    assert again.arrivals.sum() == len(events) > 0
    assert fit.score(again) == pytest.approx(twins[1].score(placed))
    fewer = Zones.from_labels([*fit.data.zones.labels, 999])
    with pytest.raises(InputError, match=r"other zones.*999"):
        fit.score(lsp.count(events, fewer, CALENDAR, observed=LATER))


def test_maps_need_shapes_and_other_pictures_do_not(twins):
    plt = pytest.importorskip("matplotlib.pyplot")
    plot, shaped = twins[0].plot, twins[1].data.zones
    for draw in plot.map, plot.uncertainty, plot.panels, plot.interactive:
        with pytest.raises(InputError, match=r"only labels.*zones="):
            draw()
    colours = [
        each.collections[0].get_array() for each in (plot.map(zones=shaped), twins[1].plot.map())
    ]
    np.testing.assert_allclose(*colours)
    layer = shaped.frame.drop(columns="zone")[::-1]
    drawn = plot.map(zones=layer).collections[0]
    np.testing.assert_allclose(drawn.get_array(), colours[1])
    assert [path.vertices[:, 0].min() for path in drawn.get_paths()] == [0, 1, 2, 3]
    with pytest.raises(InputError, match="no column holds"):
        plot.map(zones=layer.geometry)
    with pytest.raises(InputError, match="'ward', 'other' all hold"):
        plot.map(zones=layer.assign(other=layer["ward"].to_numpy()[::-1]))
    assert plot.residuals(by="zone").get_xlabel() == "zone"
    plt.close("all")
