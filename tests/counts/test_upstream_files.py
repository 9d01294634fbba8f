"""The forms of LASPATED's files beyond the usual one, and its penalty."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

NEIGHBOURS = "0 0 0 0 1.5 1 2 2 0.5\n1 0 1 0 2.5 0 2 2 4\n2 1 0 3 3.5 0 0.5 1 4\nEND"
WEEK = "5 5 5 5 4 4 4 \nEND"


def read(folder, **texts):
    for name, text in ({"neighbors": NEIGHBOURS} | texts).items():
        (folder / f"{name}.dat").write_text(text)
    return lsp.read_laspated(folder)


def occupied(data):
    events = data.arrivals.values
    return {tuple(cell): events[tuple(cell)] for cell in np.argwhere(events).tolist()}


def test_a_third_time_index_is_added_up(tmp_path):
    arrivals = "0 0 0 1 0 0 2\n0 0 2 1 0 0 3\n47 6 1 2 2 0 1\nEND"
    with pytest.warns(lsp.LaspatedWarning, match="3 time indexes"):
        data = read(tmp_path, info=f"48 7 3 3 3 1 0\n{WEEK}", arrivals=arrivals)
    assert data.arrivals.shape == (3, 3, 336)
    assert occupied(data) == {(0, 1, 0): 5, (2, 2, 335): 1}
    assert data.observations.values[0, 0, ::48].tolist() == [5, 5, 5, 5, 4, 4, 4]
    assert data.covariates.values.ravel().tolist() == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("name", ["calls", "arrivals"])
def test_calls_marked_with_holidays_stay_in_their_weekday(name, tmp_path):
    calls = "4 4 2 0 0 1 0\n4 4 2 0 1 3 -1\n47 3.0 1.0 1 0 2 9\nEND"
    data = read(tmp_path, info=f"48 7 3 2 1 10\n{WEEK}", **{name: calls})
    assert occupied(data) == {(0, 2, 4 * 48 + 4): 4, (1, 1, 3 * 48 + 47): 2}


@pytest.mark.parametrize(
    ("info", "arrivals", "cause"),
    [
        ("48 7 3 3 3 1 0", "0 0 3 1 0 0 2", "line 1: the time index 3 is 3"),
        ("48 7 3 2 1 0", "0 0 0 1 0 0 2", "after the count, which marks a holiday, is 2"),
        ("48 7 3 2 1 10", "0 0 0 1 0 2 -1\n0 0 0 1 0 2", "line 2: expected 7"),
        ("7 3 2 1 0", "0 1 0 0 2", "one time index"),
    ],
)
def test_other_forms_are_refused_by_their_cause(info, arrivals, cause, tmp_path):
    with pytest.raises(lsp.InputError, match=cause):
        read(tmp_path, info=f"{info}\n{WEEK}", arrivals=arrivals)


def test_calls_without_a_location_are_told_of_and_not_joined(tmp_path):
    texts = {"arrivals": "0 0 1 0 0 2\nEND", "missing_calls": "4 4.0 -1.0 0 0 3 -1\nEND"}
    with pytest.warns(lsp.LaspatedWarning, match=r"missing_calls\.dat.*too low"):
        data = read(tmp_path, info=f"48 7 3 1 1 0\n{WEEK}", **texts)
    assert (occupied(data), data.unlocated.sum()) == ({(0, 1, 0): 2}, 0)


def written_distances(data, folder):
    data.to_laspated(folder)
    lines = (folder / "neighbors.dat").read_text().splitlines()[:-1]
    return [float(number) for line in lines for number in line.split()[5::2]]


def test_unknown_distances_are_written_as_one_and_read_as_unknown(tmp_path):
    data = lsp.Counts.from_arrays([[1], [2], [3]], 4, 0.5, edges=[(0, 1), (1, 2)])
    assert written_distances(data, tmp_path) == [1, 1, 1, 1]
    assert lsp.read_laspated(tmp_path).distances is None
    path = tmp_path / "neighbors.dat"
    path.write_text(path.read_text().replace("1e0", "1.000"))
    assert lsp.read_laspated(tmp_path).distances.tolist() == [1, 1]


def test_a_zone_inside_a_ring_is_not_at_distance_zero(tmp_path):
    inner, east = shapely.box(1, 1, 2, 2), shapely.box(3, 0, 4, 3)
    shapes = gpd.GeoSeries([inner, shapely.box(0, 0, 3, 3) - inner, east])
    events = gpd.GeoDataFrame({"time": [pd.Timestamp("2024-01-01")]}, geometry=[inner.centroid])
    data = lsp.count(events, lsp.Zones.from_polygons(shapes), lsp.Calendar.daily("12h"))
    with pytest.warns(lsp.LaspatedWarning, match="0 for 1 pairs"):
        assert written_distances(data, tmp_path) == [2, 2, 2, 2]


def test_the_manuals_weights_give_upstreams_penalty(tmp_path):
    neighbours = NEIGHBOURS.replace("0.5 1 4\nEND", "0.5 1 4 3 8\n3 1 1 3 4.5 2 8\nEND")
    arrivals = "0 0 0 0 0 9\n1 0 1 0 0 2\n0 1 2 1 0 4\n1 1 3 0 0 1"
    data = read(tmp_path, info="2 2 4 2 1 0\n5 4", arrivals=arrivals, neighbors=neighbours)
    alpha, rates = 0.7, np.random.default_rng(0).uniform(0.5, 2, (2, 4, 4))

    kinds = data.arrivals["kind"].values[data.edges]
    weights = alpha / data.distances * (kinds[:, 0] == kinds[:, 1])
    model = lsp.regularized_model(data, zone_weight=weights)

    # Each zone's line lists its neighbours, so a pair is met twice, with half the weight.
    lines = [line.split() for line in neighbours.splitlines()[:-1]]
    penalty = 0.0
    for kind, zone, time in np.ndindex(rates.shape):
        seen = (5, 4)[time // 2]
        for other, km in zip(map(int, lines[zone][5::2]), lines[zone][6::2], strict=True):
            if lines[zone][3] == lines[other][3]:
                step = rates[kind, zone, time] - rates[kind, other, time]
                penalty += alpha / 2 * seen * seen * step**2 / float(km)
    plain = lsp.regularized_model(data).objective(rates)
    assert model.objective(rates) - plain == pytest.approx(penalty, rel=1e-12)
