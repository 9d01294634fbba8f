import pandas as pd
import pytest

from laspated_cvx import LaspatedWarning, read_events
from laspated_cvx._files.layers import read_layer


def test_brazil_crashes(real_data):
    path = real_data / "as-published" / "brazil-crashes-2021.zip"
    events = read_events(
        path,
        time=["data_inversa", "horario"],
        x="longitude",
        y="latitude",
        type="classificacao_acidente",
        tz="America/Sao_Paulo",
    )
    assert events["type"].value_counts().to_dict() == {
        "Com Vítimas Feridas": 48_186,
        "Sem Vítimas": 11_689,
        "Com Vítimas Fatais": 4_664,
    }
    table = pd.read_csv(path, sep=";", decimal=",", encoding="latin-1")
    expected = pd.to_datetime(table.data_inversa + " " + table.horario)
    assert (events.time.dt.tz_localize(None) == expected).all()
    assert events.geometry.x.to_numpy() == pytest.approx(table.longitude.to_numpy(), rel=1e-14)


def test_new_zealand_quakes(real_data):
    path = real_data / "as-published" / "new-zealand-quakes.csv"
    events = read_events(
        path, time="origintime", x="longitude", y="latitude", tz="Pacific/Auckland"
    )
    assert len(events) == 12_458
    assert (events.time == pd.to_datetime(pd.read_csv(path).origintime)).all()
    assert str(events.time[0]) == "2004-04-01 11:52:17.737000+12:00"


def test_seattle_calls(real_data):
    path = real_data / "as-published" / "seattle-vehicle-calls.csv"
    # The rows around them show that this file's 24:22 stands for 12:22, so no midnight is right.
    with pytest.warns(LaspatedWarning, match=r"25 of 13,771 rows: row 144 \(line 146\).*hour 24"):
        events = read_events(
            path, time="Datetime", x="Longitude", y="Latitude", tz="America/Los_Angeles"
        )
    assert events.geometry.isna().sum() == 25
    expected = pd.to_datetime(
        pd.read_csv(path).Datetime, format="%m/%d/%Y %I:%M:%S %p %z", errors="coerce"
    )
    assert (events.time == expected).sum() == 13_771 - 25


def test_rio_layers(real_data):
    districts = read_layer(real_data / "rio" / "shapes" / "districts.shp")
    assert len(districts) == 160
    assert "Paquetá" in set(districts.NOME)
    assert districts.crs.name == "SAD69 / UTM zone 23S"
    stations = read_layer(real_data / "rio" / "shapes" / "stations.csv")
    assert len(stations) == 34
    assert stations.geometry[0].coords[0] == (-43.215626, -22.879566)
