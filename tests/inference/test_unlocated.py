import numpy as np
import pytest
import shapely
from inference import towns

import laspated_cvx as lsp

NIGHT = np.arange(towns.SLOTS) % 6 < 2


def without(events, lost):
    return events.set_geometry(events.geometry.mask(lost))


def in_first_slot(events):
    return (events["time"].dt.day_of_week == 0) & (events["time"].dt.hour < 4)


def profile(data):
    return towns.plain_fit(data).intensity.sum("zone").values * towns.HOURS * towns.WEEKS


@pytest.mark.parametrize("size", [1500, 40_000])
def test_locations_lost_at_night_are_made_up_for(size):
    events = towns.events(towns.rates(size), 0)
    chance = 0.3 * (events["time"].dt.hour < 8)
    data = towns.counted(without(events, np.random.default_rng(1).random(len(events)) < chance))
    full, corrected = profile(towns.counted(events)), profile(lsp.correct_unlocated(data))
    assert profile(data)[:, NIGHT].sum() / full[:, NIGHT].sum() == pytest.approx(0.7, abs=0.05)
    assert corrected.sum(axis=1) == pytest.approx(full.sum(axis=1), rel=1e-3)
    assert corrected[:, NIGHT].sum() == pytest.approx(full[:, NIGHT].sum(), rel=0.02)
    assert np.all(np.abs(corrected - full) <= 2.5 * np.sqrt(full + 1))
    share = lsp.unlocated_share(data).values
    assert share[:, NIGHT].mean() == pytest.approx(0.3, abs=0.05)
    assert share[:, ~NIGHT].max() < 0.02


def test_a_loss_in_one_type_and_slot_stays_there():
    events = towns.events(towns.rates(100_000), 0)
    own = (events["type"] == "b") & in_first_slot(events)
    data = towns.counted(without(events, own & (events.index % 2 == 0)))
    share = lsp.unlocated_share(data).values.copy()
    assert share[1, 0] == pytest.approx(0.5, abs=0.02)
    share[1, 0] = 0
    assert share.max() < 0.01


def test_events_outside_the_zones_lose_their_locations_too():
    events = towns.events(towns.rates(5000), 0)
    events.loc[events.index % 5 < 2, "geometry"] = shapely.Point(-1, -1)
    # Exactly 30% lose their locations, inside the zones and outside.
    data = towns.counted(without(events, events.index // 5 % 10 < 3))
    full = profile(towns.counted(events)).sum()
    assert profile(lsp.correct_unlocated(data)).sum() == pytest.approx(full, rel=0.001)


def test_correcting_twice_changes_nothing_and_arrivals_stay_whole():
    events = towns.events(towns.rates(2000), 0)
    clean = towns.counted(events)
    assert lsp.correct_unlocated(clean) is clean
    once = lsp.correct_unlocated(towns.counted(without(events, events.index % 5 == 0)))
    assert lsp.correct_unlocated(once) is once
    assert once.arrivals.dtype.kind == "i"


def test_a_slot_without_any_location_counts_as_unobserved():
    events = towns.events(towns.rates(40_000), 0)
    data = towns.counted(without(events, in_first_slot(events)))
    with pytest.warns(lsp.LaspatedWarning, match="slots 0, no event"):
        corrected = lsp.correct_unlocated(data)
    assert not corrected.exposure[:, :, 0].any()
    assert corrected.exposure[:, :, 1:].values == pytest.approx(40, rel=0.001)


def test_a_type_without_any_location_is_refused():
    events = towns.events(towns.rates(2000), 0)
    with pytest.raises(lsp.InputError, match="types 'b'"):
        lsp.correct_unlocated(towns.counted(without(events, events["type"] == "b")))
