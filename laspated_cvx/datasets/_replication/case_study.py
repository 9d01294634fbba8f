"""The experiments on the ambulance calls of Rio de Janeiro."""

from dataclasses import dataclass
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd

from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import named
from laspated_cvx._counts import Counts
from laspated_cvx._files.paths import PathLike, local_path
from laspated_cvx._formats import read_laspated
from laspated_cvx._modeling import Model, covariate_model, regularized_model, solve_path
from laspated_cvx._results import Fit
from laspated_cvx._selection.validation import cross_validate
from laspated_cvx._space import Zones

PAPER_WEIGHTS = [0, 0.01, 0.02, 0.03, 0.04, 0.05]
_MORE_WEIGHTS = [1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.1, 0.3, 1, 3, 10, 30, 100, 1000]
_COVARIATES = ("activity", "undeveloped", "residential", "population")
_METRIC_CRS = 31983  # UTM zone 23 S
# The files' centres lie up to 75 m from ours, which is about the shift between two datums.
_MAX_OFFSET_M = 150


@dataclass(frozen=True)
class Zoning:
    """One of the count files, with a shape and an area in km² for each of its zones."""

    name: str
    title: str
    data: Counts
    shapes: gpd.GeoDataFrame


@dataclass(frozen=True)
class Study:
    """The fits of one zoning to draw, and a table of scores: M1 by rising weight, then M2."""

    zoning: Zoning
    fits: dict[str, Fit]
    table: pd.DataFrame

    def densities(self) -> pd.DataFrame:
        """Return the calls per week and km², with a row per zone and a column per fit."""
        hours, area = self.zoning.data.durations, self.zoning.shapes["area"]
        weekly = {name: fit.intensity * hours for name, fit in self.fits.items()}
        return pd.DataFrame({k: v.sum(["type", "time"]).values / area for k, v in weekly.items()})


def read(folder: PathLike) -> list[Zoning]:
    """Read the paper's three zonings."""
    counts, shapes = local_path(folder) / "counts", local_path(folder) / "shapes"
    if not (counts.is_dir() and shapes.is_dir()):
        raise InputError(
            f"{named('rio')} must be the folder that holds counts/ and shapes/; {folder} is not."
        )
    zonings = []
    for name, title, zones in (
        ("grid", "10 × 10 grid", Zones.grid(shapes / "border.shp", 10, 10)),
        ("hex7", "hexagons", Zones.hexagons(shapes / "border.shp", 7)),
        ("districts", "districts", Zones.from_polygons(shapes / "districts.shp")),
    ):
        data = read_laspated(counts / name, covariate_names=_COVARIATES)
        zonings.append(Zoning(name, title, data, matched_shapes(data, zones)))
    return zonings


def matched_shapes(data: Counts, zones: Zones) -> gpd.GeoDataFrame:
    """Return the shape of each zone of a count file, which gives only centres and neighbours.

    Each takes the shape with the nearest centroid. That must pair them one to one, within
    150 m, and give the file's neighbours.
    """
    shapes = zones.frame[["geometry"]].to_crs(_METRIC_CRS).assign(area=zones.area.to_numpy())
    centres = gpd.GeoSeries.from_xy(data.arrivals["lon"].values, data.arrivals["lat"].values)
    (_, match), offsets = shapes.centroid.sindex.nearest(
        centres.set_crs(4326).to_crs(_METRIC_CRS), return_all=False, return_distance=True
    )
    if offsets.max() > _MAX_OFFSET_M or len(np.unique(match)) != len(centres):
        raise InputError(
            "The zones of the counts do not match the shapes one to one: "
            f"a centre lies {offsets.max():,.0f} m from the nearest shape's."
        )
    ours = zones.edges[np.isin(zones.edges, match).all(axis=1)]
    if not np.array_equal(np.unique(np.sort(match[data.edges]), axis=0), ours):
        raise InputError("The zones of the counts have other neighbours than the shapes have.")
    return shapes.iloc[match].reset_index(drop=True)


def study(zoning: Zoning) -> Study:
    """Fit M1 at no weight, at the best of the paper's and at the best of more; and fit M2."""
    data = zoning.data
    weights = sorted(PAPER_WEIGHTS + _MORE_WEIGHTS)
    scores = cross_validate(_smoothed, data, weights, progress=False).table["deviance"]
    path = solve_path(partial(_smoothed, data), weights)
    # M2 has no weight, but the same folds score it.
    covariates = cross_validate(_with_covariates, data, [0], rescale=False, progress=False)
    rows = [_row(zoning, "M1", *each) for each in zip(weights, path, scores, strict=True)] + [
        _row(zoning, "M2", np.nan, covariates.fit, covariates.table["deviance"].item())
    ]
    table = pd.DataFrame(rows)
    deviance = table.loc[table["model"] == "M1", "held_out_deviance"]
    among_papers, best = deviance[table["weight"].isin(PAPER_WEIGHTS)].idxmin(), deviance.idxmin()
    fits = {
        "Empirical": path[0],
        f"M1, w = {weights[among_papers]:g} (best of the paper's)": path[among_papers],
        f"M1, w = {weights[best]:g} (best of all)": path[best],
        "M2": covariates.fit,
    }
    return Study(zoning, fits, table)


def _row(
    zoning: Zoning, model: str, weight: float, fit: Fit, deviance: float
) -> dict[str, str | float]:
    fitted = (fit.intensity * fit.data.exposure).sum()
    return {
        "zoning": zoning.name,
        "model": model,
        "weight": weight,
        "held_out_deviance": deviance,
        "share_of_calls": float(fitted / fit.data.arrivals.sum()),
        "objective": fit.certificate.upper,
        "relative_gap": fit.certificate.relative_gap,
    }


def _smoothed(data: Counts, weight: float) -> Model:
    return regularized_model(data, zone_weight=weight)


def _with_covariates(data: Counts, _weight: float) -> Model:
    return covariate_model(data, bounds={"population": (0, 1)})
