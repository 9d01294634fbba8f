import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font

import laspated_cvx as lsp

GRID = lsp.Zones.grid(shapely.box(0, 0, 10, 10), 10, 10)


def fit_of(arrivals, hours=1.0):
    return lsp.regularized_model(lsp.Counts.from_arrays(arrivals, 1, hours), floor=1e-9).solve()


def key_of(ax):
    bar = ax.collections[0].colorbar
    shown = [float(text.get_text().replace(",", "")) for text in bar.ax.get_yticklabels()]
    return bar.ax.get_ylabel(), shown[-1] / bar.get_ticks()[-1]


@pytest.mark.parametrize(
    ("hours", "unit", "factor"),
    [(10, "hour", 1), (200, "day", 24), (2000, "week", 168), (1e6, "year", 8766)],
)
def test_the_key_suits_the_numbers(hours, unit, factor):
    ax = fit_of(np.arange(1, 101)[:, None], hours).plot.map(zones=GRID)
    assert key_of(ax) == (f"events per {unit}", pytest.approx(factor))
    np.testing.assert_allclose(ax.collections[0].get_array(), np.arange(1, 101) / hours, rtol=1e-4)


def test_limits_are_per_hour_unless_a_unit_is_named(district_fit):
    assert key_of(district_fit.plot.map(limits=(0, 2))) == ("events per hour", 1)
    ax = district_fit.plot.map(limits=(0, 84), per="week")
    assert ax.collections[0].get_clim() == (0, 0.5)
    assert key_of(ax) == ("events per week", pytest.approx(168))


def test_rare_events_have_a_profile_without_exponents(city):
    zones, events = lsp.Zones.grid(city.border, 1, 1), city.events[::100]
    data = lsp.count(events, zones, lsp.Calendar.daily("12h"), observed=city.observed)
    ax = lsp.regularized_model(data).solve().plot.profile()
    assert ax.get_ylabel() == "events per 100 hours"
    shown = [float(text.get_text()) for text in ax.get_yticklabels()]
    np.testing.assert_allclose(shown, 100 * ax.get_yticks())


def test_a_map_has_its_dates_and_its_zones_names(district_fit, city):
    places = {text.get_text(): text.get_position() for text in district_fit.plot.map().texts}
    for name, shape in city.districts.set_index("name").geometry.items():
        assert shape.contains(shapely.Point(places.pop(name)))
    assert list(places) == ["1 Jan to 24 Mar 2024"]
    assert len(district_fit.plot.map(names=False).texts) == 1


def test_the_frame_goes_round_the_events():
    x, y = shapely.get_coordinates(GRID.frame.centroid).T
    arrivals = 100.0 * ((x < 3) & (y > 6))
    arrivals[np.argmax(x - y)] = 1
    fit = fit_of(arrivals[:, None])
    ax = fit.plot.map(zones=GRID)
    np.testing.assert_allclose([*ax.get_xlim(), *ax.get_ylim()], [0, 3, 6, 10], atol=0.5)
    assert fit.plot.map(zones=GRID, frame="zones").get_xlim()[1] >= 10


@pytest.mark.slow
def test_a_font_is_found_for_another_script():
    if not any(FT2Font(path).get_char_index(ord("浦")) for path in font_manager.findSystemFonts()):
        pytest.skip("no font here has Chinese")
    layer = gpd.GeoDataFrame({"name": ["浦东"]}, geometry=[shapely.box(0, 0, 1, 1)])
    events = pd.DataFrame({"time": [0.5], "zone_label": "浦东", "type": "火"})
    data = lsp.count(events, lsp.Zones.from_polygons(layer, "name"), lsp.Calendar.periodic(1, 1))
    ax = lsp.regularized_model(data).solve().plot.map(type="火")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each letter that it cannot draw
        ax.figure.canvas.draw()
    assert "浦东" in [text.get_text() for text in ax.texts]


def test_panels_share_their_units():
    fit = fit_of(np.outer([1000, 1], np.ones(100))[..., None], 100)
    assert {key_of(ax)[0] for ax in fit.plot.panels(zones=GRID)} == {"events per week"}


def test_the_dates_stay_under_a_map_whose_axes_are_hidden(district_fit):
    ax = district_fit.plot.map(ax=Figure((4, 2.7), layout="constrained").add_subplot())
    ax.set_axis_off()
    ax.figure.draw_without_rendering()
    dates = next(text for text in ax.texts if " to " in text.get_text()).get_window_extent()
    assert 0 <= dates.y0 < dates.y1 < ax.bbox.y0 < dates.y1 + 10


def test_a_holiday_among_whole_days_has_no_clock_time(city):
    calendar = lsp.Calendar.weekly("1D").with_special(lsp.Calendar.holidays("US"))
    data = lsp.count(city.events, lsp.Zones.grid(city.border, 1, 1), calendar)
    ticks = lsp.regularized_model(data).solve().plot.profile().get_xticklabels()
    assert ticks[-1].get_text() == "holiday"
