"""Reading map layers."""

import geopandas as gpd

from laspated_cvx._files.paths import PathLike, existing_path, reading


def read_layer(path: PathLike, *, layer: str | None = None) -> gpd.GeoDataFrame:
    """Read a shapefile, GeoJSON, GeoPackage, KML or GeoParquet file, zipped or not."""
    local = existing_path(path)
    with reading(local, "a map layer"):
        if local.suffix.lower() in (".parquet", ".geoparquet"):
            return gpd.read_parquet(local)
        return gpd.read_file(local, layer=layer)
