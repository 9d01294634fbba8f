import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx._counts import with_values

DIMS = ("type", "zone", "time")
ONES = np.ones((2, 3, 4), int)


def boxes(*bounds):
    return lsp.Zones.from_polygons(gpd.GeoSeries([shapely.box(a, 0, b, 1) for a, b in bounds]))


def counted(zones, x, **options):
    columns = {"time": pd.Timestamp("2021-01-04 10:00"), "type": ["a"] * len(x)}
    events = gpd.GeoDataFrame(columns, geometry=shapely.points(x, 0.5))
    return lsp.count(events, zones, lsp.Calendar.daily("1D"), **options)


def test_arrays_broadcast_and_stay_compact():
    data = lsp.Counts.from_arrays(ONES * 1.0, np.full(ONES.shape, 10), [0.5, 1, 1, 2])
    assert data.exposure.dims == DIMS and data.exposure.values[1, 2].tolist() == [5, 10, 10, 20]
    assert data.exposure.values.strides[:2] == (0, 0)
    assert data.arrivals.dtype == np.int64 and data.durations.dims == ("time",)
    assert data.edges.shape == (0, 2) and data.unlocated.shape == (2, 4)
    assert data.zones is data.report is data.periods is data.covariates is data.distances is None
    assert lsp.Counts.from_arrays([0.5], 1, pd.Timedelta("30min")).exposure.item() == 0.5


def test_labelled_arrays_align_by_name_and_label():
    arrivals = xr.DataArray([[1, 2], [3, 4]], {"time": [7, 8], "zone": ["b", "a"]})
    seen = xr.DataArray([10, 20], {"zone": ["a", "b"]})
    table = pd.DataFrame({"people": [5.0, 6.0]}, ["a", "b"])
    data = lsp.Counts.from_arrays(arrivals, seen, 1, covariates=table)
    cell = {"zone": "a", "time": 8}
    assert (data.arrivals.sel(cell).item(), data.exposure.sel(cell).item()) == (4, 10)
    assert data.covariates.values.tolist() == [[6], [5]]


def test_plain_covariates_are_zone_by_covariate():
    table = lsp.Counts.from_arrays(ONES, 1, 1, covariates=np.eye(3, 2)).covariates
    assert table.dims == ("zone", "covariate") and table.covariate.values.tolist() == ["x0", "x1"]


def test_each_pair_is_kept_once_in_the_order_given():
    data = lsp.Counts.from_arrays(ONES, 1, 1, edges=[(2, 1), (0, 1), (1, 2)])
    assert data.edges.tolist() == [[1, 2], [0, 1]]


def test_counts_cannot_be_changed():
    given = ONES.copy()
    original = lsp.Counts.from_arrays(given, given, 1, edges=[(0, 1)], covariates=np.ones(3))
    given[:] = 9
    for data in (original, pickle.loads(pickle.dumps(original))):
        for array in (data.arrivals, data.exposure, data.covariates, data.edges):
            with pytest.raises(ValueError, match="read-only"):
                np.asarray(array)[0] = 5
        data.arrivals.attrs["units"] = "cats"
        assert data.arrivals.max() == data.exposure.max() == 1 and data.arrivals.units == "events"
        with pytest.raises(AttributeError):
            data.arrivals = given


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"arrivals": -ONES}, "arrivals must not be negative"),
        ({"arrivals": [1, np.nan, 1, 1]}, "NaN.*time 1"),
        ({"arrivals": np.ma.masked_equal([1, 2], 2)}, "NaN"),
        ({"arrivals": ["1"]}, "must be numbers"),
        ({"arrivals": [[1], [1, 2]]}, "rectangular"),
        ({"arrivals": []}, "no cells"),
        ({"arrivals": ONES[None]}, "4 axes"),
        ({"arrivals": np.broadcast_to(0, (10, 10**5, 10**4))}, "10,000,000,000 cells"),
        ({"observations": -1}, "observations must not be negative"),
        ({"observations": np.inf}, "infinite"),
        ({"observations": [1, 1, 0, 1]}, "without exposure.*time 2"),
        ({"observations": [1, 1, 1]}, "do not broadcast"),
        ({"observations": xr.DataArray([1], dims="day")}, "'day'"),
        ({"durations": 0}, "durations must be positive"),
        ({"durations": xr.DataArray([1, 1], {"type": ["a", "a"]})}, "repeat"),
        ({"durations": xr.DataArray([1], {"type": ["a"]})}, "One type label"),
        (
            {
                "arrivals": xr.DataArray([1, 1], {"zone": ["a", "b"]}),
                "observations": xr.DataArray([1, 1], {"zone": ["a", "c"]}),
            },
            "zone labels.*'c', 'b'",
        ),
        ({"edges": [(0, 3)]}, "from 0 to 2"),
        ({"edges": [(0, -1)]}, "from 0 to 2"),
        ({"edges": [(0, 1.5)]}, "1.5"),
        ({"edges": [(1, 1)]}, "itself"),
        ({"edges": np.ones((3, 3))}, "adjacency"),
        ({"covariates": np.ones((2, 3))}, r"\(zone, covariate\)"),
        ({"covariates": {"people": [1, np.nan, 1]}}, "'people'"),
    ],
)
def test_bad_arrays_name_the_cause(change, cause):
    with pytest.raises(lsp.InputError, match=cause):
        lsp.Counts.from_arrays(**{"arrivals": ONES, "observations": 1, "durations": 1} | change)


def test_thinning_gives_independent_poisson_parts():
    data = lsp.Counts.from_arrays(np.random.default_rng(0).poisson(10, (2, 100, 100)), 4, 0.5)
    kept, rest = data.thin(0.3, seed=1)
    assert np.array_equal(kept.arrivals + rest.arrivals, data.arrivals)
    assert np.allclose(kept.exposure, 0.6) and np.allclose(rest.observations, 2.8)
    a, b = kept.arrivals.values.ravel(), rest.arrivals.values.ravel()
    assert (a.mean(), a.var()) == pytest.approx((3, 3), rel=0.04)
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.03
    folds = data._folds(5, np.random.default_rng(2))
    assert np.array_equal(sum(fold.arrivals for fold in folds), data.arrivals)
    assert [float(fold.arrivals.mean()) for fold in folds] == pytest.approx([2] * 5, rel=0.03)
    assert np.allclose(folds[0].exposure, 0.4)


def test_splits_that_cannot_be_made():
    with pytest.raises(lsp.InputError, match="between 0 and 1"):
        lsp.Counts.from_arrays(ONES, 1, 1).thin(1)
    with pytest.raises(lsp.InputError, match="seed"):
        lsp.Counts.from_arrays(ONES, 1, 1).thin(0.5, seed=-1)
    with pytest.raises(lsp.InputError, match="fractional"):
        lsp.Counts.from_arrays(ONES / 2, 1, 1).thin(0.5)
    with pytest.raises(lsp.InputError, match="totals only"):
        lsp.Counts.from_arrays(ONES, 1, 1).select_periods([0])


def test_replacing_values_keeps_the_cells():
    data = counted(boxes((0, 1), (1, 2)), [0.5])
    other = with_values(
        data, arrivals=data.arrivals * 2.0, exposure=xr.DataArray([1, 2], dims="zone")
    )
    assert other.arrivals.values.ravel().tolist() == [2, 0] and other.arrivals.dtype == np.int64
    assert other.exposure.values.ravel().tolist() == [1, 2]
    assert other.zones is data.zones and other.periods is None


def test_rezoning_shares_by_area_and_keeps_the_total():
    data = counted(boxes((0, 2), (2, 4)), [1, 1, 1, 1, 3, 3])
    moved = data.rezone(boxes((0, 0.5), (0.5, 2.5), (2.5, 4), (9, 10)))
    assert moved.arrivals.values.ravel().tolist() == [1, 3.5, 1.5, 0]
    assert moved.exposure.values.ravel().tolist() == [24, 24, 24, 0]
    whole = data.rezone(boxes((0, 4))).arrivals
    assert whole.item() == 6 and whole.dtype == np.int64


def test_rezoning_to_a_smaller_region():
    data = counted(boxes((0, 2), (2, 4)), [1, 1, 1, 1, 3, 3])
    with pytest.warns(lsp.LaspatedWarning, match="16.7%"):
        assert data.rezone(boxes((0, 3))).arrivals.item() == 6
    assert data.rezone(boxes((0, 3)), outside="drop").arrivals.item() == 5
    with pytest.raises(lsp.InputError, match="zones 1 overlap none"):
        data.rezone(boxes((0, 2)))
    with pytest.raises(lsp.InputError, match="no zones"):
        lsp.Counts.from_arrays(ONES, 1, 1).rezone(boxes((0, 2)))


def test_rezoning_averages_unequal_exposure_by_area():
    windows = {1: ("2021-01-04", "2021-01-04 12:00")}
    data = counted(boxes((0, 3), (3, 4)), [1], observed_by_zone=windows)
    assert data.rezone(boxes((0, 4))).exposure.item() == 21


def test_frame_has_one_row_per_cell():
    values = np.arange(24).reshape(2, 3, 4)
    arrivals = xr.DataArray(values, {"type": ["a", "b"], "hour": ("time", [0, 6, 12, 18])}, DIMS)
    frame = lsp.Counts.from_arrays(arrivals, [1, 2, 3, 4], 6).to_frame()
    assert list(frame) == [*DIMS, "hour", "arrivals", "observations", "exposure"]
    assert len(frame) == 24 and frame.iloc[18].tolist() == ["b", 1, 2, 12, 18, 3, 18]


def test_labels_stay_text_in_a_notebook():
    data = lsp.Counts.from_arrays(xr.DataArray([1], {"type": ["<b>$x$"]}), 1, 1)
    assert "<b>$x$" in repr(data)
    assert "<b>" not in data._repr_html_() and "$x$" not in data._repr_html_()
