import pandas as pd
import pytest
import shapely

import laspated_cvx as lsp

GERMAN = lsp.Calendar.holidays("DE")


def count(calendar, start, end):
    frame = pd.DataFrame({"time": pd.date_range(start, end, inclusive="left"), "x": 0.5, "y": 0.5})
    events = lsp.read_events(frame, time="time", x="x", y="y", crs=None, tz="Europe/Berlin")
    zones = lsp.Zones.grid(shapely.box(0, 0, 1, 1), 1, 1)
    return lsp.count(events, zones, calendar, observed=(start, end))


@pytest.mark.parametrize("calendar", [GERMAN, lsp.Calendar.weekly("1D").with_special(GERMAN)])
def test_years_without_a_list_of_holidays_are_named(calendar):
    with pytest.warns(lsp.LaspatedWarning, match="does not cover .* of DE in 1985, so"):
        count(calendar, "1985-01-01", "1986-01-01")


def test_the_first_listed_year_gives_no_warning_but_a_forecast_past_the_last_does():
    data = count(GERMAN, "1991-01-01", "1992-01-01")
    assert data.arrivals.values.ravel().tolist() == [355, 10]
    with pytest.warns(lsp.LaspatedWarning, match="does not cover .* in 2150"):
        lsp.fit(data).forecast("2150-01-01", "2150-02-01")
