import csv
from pathlib import Path

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import laspated_cvx as lsp
from laspated_cvx import InputError
from laspated_cvx._files.atomic import replacing
from laspated_cvx._formats import netcdf
from laspated_cvx._formats.tables import write_table

LABELS = ["=1+1", "+a", "-b", "@c", " =d", "São <b>$", "x\r=y", "-1"]


def dataset():
    return xr.Dataset(
        {
            "counts": (("type", "zone"), np.arange(200).reshape(2, 100) + 2**60 + 40_000),
            "exposure": (("type", "zone"), np.broadcast_to(0.1, (2, 100)), {"units": "hours"}),
            "flags": ("zone", np.arange(100) % 3 == 0),
            "bytes": ("byte", np.arange(256, dtype=np.uint8)),
            "edges": (("edge", "end"), np.empty((0, 2), np.int64)),
            "names": ("edge", np.empty(0, object)),
            "bounds": ("three", [np.nan, -np.inf, 5e-324]),
            "start": ("type", np.array(["2020-01-01T00:00:00.000001", "NaT"], "M8[ns]")),
            "scalar": 3,
        },
        coords={"type": pd.Index(["Incêndio 火", ""]), "h3": ("zone", ["87a8a06a0ffffff"] * 100)},
        attrs={"tz": "America/Sao_Paulo", "none": None, "yes": True, "blank": "", "one": [1]},
    )


def test_netcdf_round_trip(tmp_path):
    groups = {"b": dataset(), "a": xr.Dataset(attrs={"note": "ã"}), "a/inner": dataset()}
    netcdf.write(tmp_path / "ü.nc", "counts", groups)
    kind, loaded = netcdf.read(tmp_path / "ü.nc")
    assert (kind, list(loaded)) == ("counts", list(groups))
    for name, original in groups.items():
        xr.testing.assert_identical(loaded[name], original)
    for name in ("counts", "exposure", "flags", "bytes", "edges"):
        assert loaded["b"][name].dtype == groups["b"][name].dtype
    assert loaded["b"].attrs["yes"] is True
    xr.testing.assert_identical(groups["b"], dataset())


def test_netcdf_is_compressed(tmp_path):
    netcdf.write(tmp_path / "a.nc", "counts", {"a": xr.Dataset({"m": ("i", np.zeros(10**6, int))})})
    assert (tmp_path / "a.nc").stat().st_size < 200_000


def test_an_interrupted_save_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "a.nc"
    netcdf.write(path, "counts", {"a": dataset()})
    before, to_netcdf = path.read_bytes(), xr.DataTree.to_netcdf

    def interrupted(self, *args, **options):
        to_netcdf(self, *args, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(xr.DataTree, "to_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        netcdf.write(path, "fit", {"b": dataset()})
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_netcdf_refuses_other_newer_and_damaged_files(tmp_path):
    path = tmp_path / "a.nc"
    for write in (
        lambda: path.write_text("a,b"),
        lambda: dataset()[["scalar"]].drop_attrs().to_netcdf(path, engine="h5netcdf"),
    ):
        write()
        with pytest.raises(InputError, match="not saved by laspated_cvx"):
            netcdf.read(path)
    netcdf.write(path, "counts", {"a": dataset()})
    whole = path.read_bytes()
    with h5py.File(path, "a") as file:
        file.attrs["laspated_format"] = 3
        inside_counts = file["a/counts"].id.get_chunk_info(0).byte_offset + 20
    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        netcdf.read(path)
    flipped = bytearray(whole)
    flipped[inside_counts] ^= 1
    for damaged in (whole[: len(whole) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            netcdf.read(path)


def test_replacing_keeps_links_and_permissions(tmp_path):
    real, link = tmp_path / "real", tmp_path / "link"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with replacing(link) as draft:
        draft.write_text("new")
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("new", 0o640)


def rates():
    return gpd.GeoDataFrame(
        {"type": pd.Categorical(LABELS), "=rate": -np.arange(len(LABELS)) / 3},
        geometry=[shapely.Point(500_000, 0)] * len(LABELS),
        crs=32631,
    ).rename_axis("zone")


def test_csv_labels_are_not_formulas(tmp_path):
    write_table(rates(), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["zone", "type", "'=rate", "geometry"]
    assert [row[1] for row in rows] == ["'" + label for label in LABELS[:5]] + LABELS[5:]
    assert [float(row[2]) for row in rows] == rates()["=rate"].tolist()
    write_table(rates(), tmp_path / "a.CSV.gz")
    assert pd.read_csv(tmp_path / "a.CSV.gz").equals(pd.read_csv(tmp_path / "a.csv"))


@pytest.mark.parametrize(("suffix", "x"), [("parquet", 500_000), ("gpkg", 500_000), ("geojson", 3)])
def test_typed_formats_keep_labels_unchanged(suffix, x, tmp_path):
    path = tmp_path / f"a.{suffix}"
    write_table(rates()[:1], path)
    write_table(rates(), path)
    loaded = gpd.read_parquet(path) if suffix == "parquet" else gpd.read_file(path)
    assert loaded["type"].tolist() == LABELS
    assert loaded.zone.tolist() == list(range(len(LABELS)))
    assert loaded.geometry.x[0] == pytest.approx(x)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("stem", "layer"),
    [
        ("gpkg_x", "layer_gpkg_x"),
        ("GPKG", "layer_GPKG"),
        ("sqlite_master", "layer_sqlite_master"),
        ("ogr_empty_table", "layer_ogr_empty_table"),
        ("(2) rates", "layer_(2) rates"),
        (".rates", "layer_.rates"),
        ("2020 rates.v2", "2020 rates.v2"),
        ("_São", "_São"),
    ],
)
def test_any_file_name_gives_a_layer(stem, layer, tmp_path):
    path = tmp_path / f"{stem}.gpkg"
    lsp.load(Path(__file__).parents[1] / "saved" / "v1-fit.nc").export(path)
    assert gpd.list_layers(path)["name"].tolist() == [layer]
    assert gpd.read_file(path)["arrivals"].tolist() == [2, 1, 0, 1]


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.docx", "End its name in"), ("a.gpkg", "needs geometry"), ("no/a.csv", "does not exist")],
)
def test_unwritable_tables(name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / name)
    assert not list(tmp_path.iterdir())
