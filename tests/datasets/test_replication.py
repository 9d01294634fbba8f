"""The replication against optima found independently, and the files that it writes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from matplotlib.image import imread

import laspated_cvx as lsp
from laspated_cvx.datasets._replication import case_study, replicate, rio_results, simulated

# Least errors of Reg 1 to 4, and the empirical error, over four seeds of another implementation.
RANGES = {
    1: [(0.44, 0.48), (0.62, 0.72), (0.40, 0.46), (0.48, 0.55), (1.48, 1.58)],
    10: [(0.29, 0.31), (0.21, 0.24), (0.23, 0.27), (0.15, 0.17), (0.52, 0.55)],
    50: [(0.17, 0.18), (0.10, 0.11), (0.15, 0.16), (0.07, 0.08), (0.25, 0.26)],
    500: [(0.07, 0.07), (0.03, 0.03), (0.07, 0.07), (0.02, 0.02), (0.08, 0.08)],
}


@pytest.mark.slow_after(1)
@pytest.mark.parametrize("size", RANGES)
def test_example_1_has_the_errors_of_exact_optima(size):
    weights = np.r_[0, np.logspace(-1, 1, 9), 1000] / size
    found = []
    for seed in range(4):
        case = lsp.datasets.example(1, observations=size, seed=seed)
        errors = simulated.errors_by_weight(case, weights)
        found.append([*errors.min(), errors.iloc[0, 0]])
    for error, (low, high) in zip(np.mean(found, axis=0), RANGES[size], strict=True):
        assert low <= round(error, 2) <= high


@pytest.mark.slow
# Four weights keep this quick, and leave cross-validation little choice.
@pytest.mark.filterwarnings("ignore:The best weight.*end of the range")
def test_every_table_and_figure_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(simulated, "WEIGHTS", np.array([0, 1e-4, 1, 1e3]))
    monkeypatch.setattr(simulated, "_SCRIPT_WEIGHTS", np.array([100]))
    monkeypatch.setattr(simulated, "_COVARIATE_SIZES", [(52, 0), (51, 1)])
    folder = tmp_path / "new" / "results"
    written = replicate(folder)
    assert sorted(written) == sorted(folder.iterdir())
    figures = [imread(path) for path in written if path.suffix == ".png"]
    assert len(figures) == 7
    assert all(figure.std() > 0.05 for figure in figures)

    first = pd.read_csv(folder / "table1.csv").set_index(["observations", "estimator"])
    assert len(first) == 4 * 7
    assert first.loc[(10, "Reg 4"), ["paper_error", "paper_weight"]].tolist() == [0.22, 0.2]
    # Without neighbours, a large weight gives each group the mean of its empirical rates.
    case = lsp.datasets.example(1, observations=500)
    pooled = np.tile(case.data.arrivals.values.reshape(100, 14, 2).mean(axis=1) / 500, 14)
    assert first.loc[(500, "Reg 4"), "error"] == pytest.approx(case.error(pooled), rel=1e-3)

    early = pd.read_csv(folder / "table1_early_stop.csv").set_index(["observations", "estimator"])
    stopped = early.loc[(10, "Reg 4")]
    assert stopped["early_error"] > 1.2 * stopped["exact_error"]

    second = pd.read_csv(folder / "table2.csv").set_index(["observations", "estimator"])
    assert second.loc[(51, "Emp"), "error_first_60_slots"] == pytest.approx(0.156, abs=0.005)
    assert second.loc[(52, "No Cov 2"), "error"] < second.loc[(52, "No Cov 1"), "error"] / 2


def test_wrong_folders_are_refused_before_the_work(tmp_path):
    with pytest.raises(lsp.LaspatedError, match="counts/ and shapes/"):
        replicate(tmp_path / "results", rio=tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    with pytest.raises(lsp.LaspatedError, match="Cannot make the folder"):
        replicate(tmp_path / "file")


def counts_at(lon, edges):
    coords = {"lon": ("zone", lon), "lat": ("zone", [-22.95] * len(lon))}
    arrivals = xr.DataArray(np.ones((1, len(lon), 1)), coords, ("type", "zone", "time"))
    return lsp.Counts.from_arrays(arrivals, 1, 1, edges=edges)


def test_zones_are_matched_by_place_and_checked():
    row = lsp.Zones.grid(gpd.GeoSeries([shapely.box(-43.4, -23, -43, -22.9)], crs=4326), 4, 1)
    lon = [-43.15, -43.35, -43.25]
    shapes = case_study.matched_shapes(counts_at(lon, [(0, 2), (1, 2)]), row)
    assert shapes.centroid.to_crs(4326).x.tolist() == pytest.approx(lon, abs=1e-4)
    with pytest.raises(lsp.LaspatedError, match="other neighbours"):
        case_study.matched_shapes(counts_at(lon, [(0, 1), (1, 2)]), row)
    for wrong in ([-43.16, -43.35, -43.25], [-43.35, -43.35, -43.25]):
        with pytest.raises(lsp.LaspatedError, match="one to one"):
            case_study.matched_shapes(counts_at(wrong, [(0, 2), (1, 2)]), row)


def test_rio_grid_has_the_published_optima(real_data):
    zonings = case_study.read(real_data / "rio")
    assert [len(zoning.shapes) for zoning in zonings] == [76, 226, 160]
    # The files' three land uses add up to nearly the whole of each zone.
    for zoning in zonings:
        land = zoning.data.covariates.values[:, :3].sum(axis=1)
        assert np.corrcoef(land, zoning.shapes["area"])[0, 1] > 0.9

    study = case_study.study(zonings[0])
    smoothed = study.table.iloc[:-1].set_index("weight")
    optima = smoothed.loc[[0, 0.01, 0.05, 1], "objective"]
    assert optima.tolist() == pytest.approx([620669.670, 715268.479, 777548.486, 838454.589], 2e-8)
    assert smoothed.loc[0.01, "share_of_calls"] == pytest.approx(0.66, abs=0.005)
    assert study.table["objective"].iloc[-1] == pytest.approx(829804.994, 2e-8)

    figures = dict(rio_results([study]))
    empirical = figures["rio_week_grid"].axes[0].lines[0].get_ydata()
    assert empirical @ study.zoning.data.exposure.values[0, 0] == pytest.approx(229_488, 1e-4)
    assert len(figures["rio_maps"].axes) == 4 + 1
    assert len(figures["rio_weights"].axes[0].lines) == 4
