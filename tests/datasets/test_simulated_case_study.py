"""The case study, and the maps that it reads, on a small town laid out as Rio's folder is."""

from itertools import pairwise

import geopandas as gpd
import h3
import numpy as np
import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp
from laspated_cvx.datasets._replication import case_study, rio_results

SAD69_UTM = 29193
WEST, SOUTH, KM = 660_000, 7_460_000, 1000
DISTRICTS = ["Paquetá", "Saúde", "Glória", "Gávea", "Joá", "Lapa"]
DAYS, SLOTS, TYPES, WEEKS = 7, 48, 3, 20


def boxes(*corners, **columns):
    """A layer of boxes, given in km from the town's south-western corner."""
    shapes = shapely.box(*(np.array(corners) * KM + [WEST, SOUTH] * 2).T)
    return gpd.GeoDataFrame(columns, geometry=shapes, crs=SAD69_UTM)


def write_counts(folder, zones, rng):
    """Write the three files by hand, with the zones in reverse order."""
    folder.mkdir(parents=True)
    last, area = len(zones) - 1, zones.area.values[::-1]
    centres = zones.frame.to_crs(SAD69_UTM).centroid.to_crs(4326)[::-1]
    covariates = area[:, None] * rng.uniform(0.2, 1, (len(zones), 4))
    lines = [
        [zone, centre.y, centre.x, 0, *row]
        for zone, (centre, row) in enumerate(zip(centres, covariates, strict=True))
    ]
    for first, second in last - zones.edges:
        lines[first] += [second, 1.0]
    calls = rng.poisson(covariates.sum(axis=1)[:, None] + 0.2, (SLOTS, DAYS, len(zones), TYPES))
    rows = [[*cell, 0, calls[tuple(cell)]] for cell in np.argwhere(calls)]
    info = [[SLOTS, DAYS, len(zones), TYPES, 4, 0], [WEEKS] * DAYS]
    for name, table in {"info": info, "neighbors": lines, "arrivals": rows}.items():
        (folder / f"{name}.dat").write_text("\n".join(" ".join(map(str, row)) for row in table))
    return calls


@pytest.fixture(scope="module")
def shapes(tmp_path_factory):
    """A town of 6 × 4 km, in six strips."""
    folder = tmp_path_factory.mktemp("town") / "shapes"
    folder.mkdir()
    boxes((0, 0, 6, 4)).to_file(folder / "border.shp")
    cuts = pairwise([0, 0.5, 1, 2, 3, 4, 6])
    strips = boxes(*((west, 0, east, 4) for west, east in cuts), NOME=DISTRICTS)
    strips.to_file(folder / "districts.shp", encoding="ISO-8859-1")
    return folder


def test_zonings_of_projected_shapefiles(shapes, tmp_path):
    districts = lsp.Zones.from_polygons(shapes / "districts.shp", "NOME")
    assert list(districts.labels) == DISTRICTS
    assert districts.edges.tolist() == [[k, k + 1] for k in range(5)]
    assert districts.area.values == pytest.approx([2, 2, 4, 4, 4, 8], rel=1e-3)

    hexagons = lsp.Zones.hexagons(shapes / "border.shp", 8)
    centred = h3.geo_to_cells(boxes((0, 0, 6, 4)).to_crs(4326).geometry[0], 8)
    assert set(centred) < set(hexagons.labels)
    assert hexagons.area.sum() == pytest.approx(24, rel=1e-3)

    sites = boxes((0, 0, 2, 4), (2, 0, 4, 4)).centroid.to_crs(4326)
    pd.DataFrame({"lat": sites.y, "lon": sites.x}).to_csv(tmp_path / "stations.csv", index=False)
    nearest = lsp.Zones.voronoi(shapes / "border.shp", tmp_path / "stations.csv")
    assert nearest.area.values == pytest.approx([8, 16], rel=1e-3)

    boxes((0, 0, 2, 4), (5, 0, 9, 4), population=[100, 400]).to_file(tmp_path / "people.shp")
    with pytest.warns(lsp.LaspatedWarning, match="outside the zones"):
        people = districts.allocate(tmp_path / "people.shp", "population")
    assert people.values == pytest.approx([25, 25, 50, 0, 0, 100], abs=0.1)
    assert people.attrs["outside"] == pytest.approx(300, abs=0.1)


@pytest.mark.slow
# The town's rates follow its covariates, so the best weight may be the first or the last.
@pytest.mark.filterwarnings("ignore:The best weight.*end of the range")
def test_the_case_study(shapes):
    rng = np.random.default_rng(0)
    zones = {
        "grid": lsp.Zones.grid(shapes / "border.shp", 10, 10),
        "hex7": lsp.Zones.hexagons(shapes / "border.shp", 7),
        "districts": lsp.Zones.from_polygons(shapes / "districts.shp"),
    }
    calls = {
        name: write_counts(shapes.parent / "counts" / name, zones[name], rng) for name in zones
    }
    zonings = case_study.read(shapes.parent)
    for zoning in zonings:
        np.testing.assert_array_equal(zoning.shapes["area"], zones[zoning.name].area[::-1])
        assert zoning.data.arrivals.sum() == calls[zoning.name].sum()

    study, arrivals = case_study.study(zonings[2]), calls["districts"]
    smoothed, hours = study.table.iloc[:-1].set_index("weight"), WEEKS * 0.5
    # With no weight, each cell has its own rate. With the largest, the zones nearly share one.
    for weight, events in ((0, arrivals), (1000, arrivals.mean(axis=2, keepdims=True))):
        rates = np.maximum(events / hours, 1e-6)
        literal = (hours * rates - arrivals * np.log(rates)).sum()
        assert smoothed.loc[weight, "objective"] == pytest.approx(literal, rel=1e-4)
        assert smoothed.loc[weight, "share_of_calls"] == pytest.approx(1, abs=1e-3)
    assert study.table["relative_gap"].max() <= 1e-8

    figures = dict(rio_results([study]))
    empirical = figures["rio_week_districts"].axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(empirical, arrivals.sum(axis=(2, 3)).T.ravel() / hours, atol=2e-5)
    assert len(figures["rio_maps"].axes) == 4 + 1
    assert len(figures["rio_weights"].axes[0].lines) == 4
