import numpy as np
import pytest
import shapely
from inference.weeks import SHARES, counts_of, weeks
from scipy import optimize, stats

import laspated_cvx as lsp


def fitted(table, **options):
    return lsp.regularized_model(counts_of(table, **options)).solve()


def test_zones_are_taken_by_risk_per_area():
    zones = lsp.Zones.from_polygons(shapely.box([0, 6, 7, 9], 0, [6, 7, 9, 10], 1).tolist())
    table = np.broadcast_to(np.array([11, 5, 6, 2])[:, None], (8, 4, 7))
    spots = fitted(table, zones=zones).hot_spots(0.35)
    assert list(spots.table.index) == [1, 2]  # the busiest zone is large, and so not dense
    np.testing.assert_allclose(spots.table[["area", "estimate"]], [[0.1, 5 / 24], [0.2, 6 / 24]])
    assert spots.total["lower"] < 11 / 24 < spots.total["upper"]
    assert len(spots.plot().collections[1].get_paths()) == 2


def test_the_hit_rate_of_a_short_time_has_jeffreys_limits():
    spots, later = fitted(weeks(20, 0)).hot_spots(2 / 9), weeks(3, 1)
    hits, events = later[:, [0, 4]].sum(), later.sum()
    limits = stats.beta.ppf([0.05, 0.95], hits + 0.5, events - hits + 0.5)
    wanted = [hits / events, *limits, events, hits / events * 4.5]
    np.testing.assert_allclose(spots.hit_rate(counts_of(later)), wanted)


def test_a_change_of_share_is_the_poisson_regression_on_time():
    when = (np.arange(20) + 0.5) / 20
    moving = SHARES * np.r_[2.0, np.ones(8)] ** when[:, None]
    table = weeks(20, 2, events=3000 * (1 + when), shares=moving / moving.sum(1, keepdims=True))
    own, totals = table[:, 0].sum(1), table.sum((1, 2))

    def score(slope):
        tilted = totals * np.exp(slope * when)
        return (own - own.sum() * tilted / tilted.sum()) @ when

    trends = fitted(table).zone_trends()
    assert trends["estimate"][0] == pytest.approx(np.exp(optimize.brentq(score, -5, 5)))
    assert trends["trend"][[0, 4]].tolist() == ["rising", "falling"]


@pytest.mark.slow
def test_intervals_hold_on_rough_counts_in_a_growing_city():
    held = []
    for seed in range(25):
        fit = fitted(weeks(20, seed, events=np.linspace(300, 900, 20), zone=0.3, twins=0.2))
        spots, trends = fit.hot_spots(1 / 3).table, fit.zone_trends()
        held.append(
            [
                np.mean((rows["lower"] <= truth) & (truth <= rows["upper"]))
                for rows, truth in ((spots, SHARES[spots.index]), (trends, 1))
            ]
        )
    assert np.mean(held, 0) == pytest.approx([0.9, 0.9], abs=0.08)


def test_what_cannot_be_told_is_refused():
    fit = fitted(weeks(4, 0))
    for share, cause in (10, "at most 1"), (0.01, "No zone fits"):
        with pytest.raises(lsp.InputError, match=cause):
            fit.hot_spots(share)
    with pytest.raises(lsp.InputError, match="6 periods or more"):
        fit.zone_trends()
