import geopandas as gpd
import numpy as np
import pytest
import shapely
from shapely import box

from laspated_cvx import InputError, LaspatedWarning, Zones
from laspated_cvx._space import geometry_of

HALVES = Zones.grid(box(0, 0, 4, 2), 2, 1)


def layer(shapes, crs=None, **columns):
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=crs)


def test_what_falls_outside_is_reported():
    with pytest.warns(LaspatedWarning, match="Of 100 .* 50 lie outside"):
        people = HALVES.allocate(layer([box(1, 1, 5, 2.5)], people=[100]), "people")
    assert people.values == pytest.approx([100 / 6, 100 / 3])
    assert (people.name, people.dims) == ("people", ("zone",))
    assert people.attrs == pytest.approx({"total": 100, "outside": 50})


def test_a_row_without_a_shape_counts_as_outside():
    with pytest.warns(LaspatedWarning, match="3 lie outside"):
        people = HALVES.allocate(layer([box(0, 0, 1, 1), None], people=[5, 3]), "people")
    assert people.values.tolist() == [5, 0]


def test_land_uses():
    shapes = [box(1, 0, 3, 1), box(0, 1, 1, 2), box(0.5, 1, 1.5, 2), box(8, 8, 9, 9)]
    table = HALVES.area_by(layer(shapes, use=["park", "homes", "homes", "lake"]), "use")
    assert table.dims == ("zone", "covariate")
    assert table.covariate.values.tolist() == ["homes", "lake", "park"]
    assert table.values.tolist() == [[1.5, 0, 1], [0, 0, 1]]


def test_overlap_equals_a_literal_loop():
    rng = np.random.default_rng(0)
    discs = shapely.buffer(shapely.points(rng.uniform(0, 4, (9, 2))), 1.1, quad_segs=100)
    for zones in (HALVES, Zones.grid(box(0, 0, 4, 2), 12, 7)):
        expected = [
            [zone.intersection(disc).area for disc in discs] for zone in zones.frame.geometry
        ]
        table = zones.overlap(layer(discs))
        assert table.toarray() == pytest.approx(np.array(expected))
        assert table.nnz == np.count_nonzero(expected)


@pytest.mark.parametrize("crs", [4326, 32760])
def test_shares_keep_the_total_across_180(crs):
    border = gpd.GeoSeries([box(179, -18, 181, -17)], crs=4326)
    first, second = Zones.grid(border, 3, 2, crs=crs), Zones.hexagons(border, 4)
    for source, target in ((first, second), (second, first)):
        assert source.overlap(target).sum(axis=0) == pytest.approx(target.area.values, rel=1e-5)
        assert geometry_of(source).shares(geometry_of(target)).sum(axis=1) == pytest.approx(
            1, abs=1e-12
        )
    assert geometry_of(first).shares(geometry_of(first)).toarray() == pytest.approx(np.eye(6))
    east = layer([box(-180, -18, -179.5, -17.5)], 4326, people=[10])
    assert first.allocate(east, "people").sum() == pytest.approx(10)


def test_shares_of_a_zone_that_is_partly_covered():
    shares = geometry_of(HALVES).shares(geometry_of(Zones.grid(box(1, 0, 4, 2), 1, 1)))
    assert shares.toarray().tolist() == [[0.5], [1]]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        (layer([box(0, 0, 1, 1)], people=[np.nan]), "rows 0"),
        (layer([box(0, 0, 1, 1)], people=["many"]), "'many'"),
        (layer([box(0, 0, 1, 1)], homes=[1]), "no column 'people'"),
        (layer([box(8, 8, 9, 9)], people=[1]), "does not overlap"),
        (layer([box(0, 0, 1, 1)], 4326, people=[1]), "no CRS for the zones"),
    ],
)
def test_a_bad_layer_names_its_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        HALVES.allocate(source, "people")
