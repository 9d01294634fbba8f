"""The zones that hold the most risk in a share of the area, and those whose share moves."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from laspated_cvx._base.arrays import DIMS, Bools, Floats, Ints
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._inference import shares
from laspated_cvx._inference.arguments import tail_of
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.intervals import COLUMNS
from laspated_cvx._inference.residuals import check_same_cells
from laspated_cvx._plot.cells import Selection
from laspated_cvx._space import Zones, geometry_of
from laspated_cvx._space.inputs import Layer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HotSpots(Summarised):
    """The result of `Fit.hot_spots`.

    Attributes
    ----------
    level : float
        The share of intervals that should hold the truth.
    """

    level: float
    _fit: Estimate
    _labels: Mapping[str, object]
    _hot: Ints
    _area: Floats  # each zone's share
    _risk: Floats  # each zone's share
    _limits: Floats  # over (lower and upper, the hot zones and then all of them together)

    @property
    def table(self) -> pd.DataFrame:
        """The hot zones, densest first.

        ``area`` is a zone's share of the area, and ``estimate`` its share of the fitted rates.
        ``lower`` and ``upper`` are limits for its true share.
        """
        columns = [self._area[self._hot], self._risk[self._hot], *self._limits[:, :-1]]
        return pd.DataFrame(dict(zip(("area", *COLUMNS), columns, strict=True)), self._zones)

    @property
    def total(self) -> pd.Series:
        """The columns of `table`, for the hot zones together."""
        sums = self._area[self._hot].sum(), self._risk[self._hot].sum()
        return pd.Series([*sums, *self._limits[:, -1]], ["area", *COLUMNS], name="total")

    def hit_rate(self, data: Counts) -> pd.Series:
        """Return the share of later events that fell in the hot zones.

        Parameters
        ----------
        data : Counts
            Counts that were not fitted, with the fit's types, zones and calendar.

        Returns
        -------
        Series
            The share as ``estimate``, with ``lower`` and ``upper``; the ``events`` in all; and
            ``lift``, the share of the events over the share of the area.
        """
        check_same_cells(self._fit.data, data)
        order = {dim: data.arrivals.indexes[dim] for dim in DIMS}
        layout = layout_of(self._fit.data)
        if set(order["zone"]) != set(layout.labels[1]) or data.arrivals.shape != layout.shape:
            raise InputError("The later counts must have the fit's zones and slots.")
        rates, chosen = (
            layout.label(each, "cells").sel(order).values
            for each in (self._fit.rates, _chosen(self._fit, self._labels))
        )
        blocks = shares.Blocks.of(data, rates, chosen)
        if not blocks.events.any():
            raise InputError("The later counts hold no events, so there is no hit rate.")
        found = blocks.share(order["zone"].get_indexer(self._zones), tail_of(self.level))[:, -1]
        extra = [blocks.events.sum(), found[0] / self.total["area"]]
        return pd.Series([*found, *extra], [*COLUMNS, "events", "lift"], name="hit rate")

    def plot(self, *, zones: Zones | Layer | None = None, ax: "Axes | None" = None) -> "Axes":
        """Map the risk per area, with the hot zones outlined, and return the Matplotlib axes.

        Parameters
        ----------
        zones : Zones or layer, optional
            The shapes, for counts that have none, as in ``fit.plot.map``.
        ax : Axes, optional
        """
        from laspated_cvx._plot.maps import draw_map, outline

        drawn, places = (cells := Selection(self._fit, {})).zones(zones)
        shapes = geometry_of(drawn).drawable().iloc[places]
        density = self._risk / np.where(self._area > 0, self._area, np.nan)
        title = "Hot spots: {estimate:.0%} of the risk in {area:.0%} of the area"
        label, title = "times the mean risk", title.format_map(self.total.to_dict())
        ax = draw_map(
            shapes,
            density,
            label=label,
            events=cells.events(),
            names=cells.names(),
            title=title,
            ax=ax,
        )
        outline(ax, shapes.iloc[self._hot])
        return ax

    @property
    def _zones(self) -> pd.Index:
        return layout_of(self._fit.data).labels[1][self._hot].rename("zone")

    def _summary(self) -> tuple[str, dict[str, str]]:
        area, estimate, lower, upper = self.total
        return "Hot spots", {
            "zones": listed(self._zones),
            "area": f"{area:.1%}",
            "risk": f"{estimate:.1%} ({self.level:.0%} interval: {lower:.1%} to {upper:.1%})",
        }


def hot_spots(fit: Estimate, share: float, level: float, labels: Mapping[str, object]) -> HotSpots:
    """Rank the observed zones by fitted rate per area."""
    if not isinstance(share, Real) or not 0 < share <= 1:
        raise InputError(f"share must be above 0 and at most 1, such as 0.1, not {share!r}.")
    tail, chosen, zones = tail_of(level), _chosen(fit, labels), fit.data.zones
    rates = fit.rates if fit.dated is None else fit.rates * fit.dated.lately()[..., None]
    blocks = shares.Blocks.of(fit.data, rates, chosen)
    if not blocks.events.any():
        raise InputError("These cells hold no events, so they have no hot spots.")
    area = 1.0 * (blocks.weight > 0)
    if zones is not None and geometry_of(zones).has_shapes:
        area *= zones.area.values
    risk = blocks.expected.sum(0) * blocks.weight
    area, risk, room = area / area.sum(), risk / risk.sum(), share + 1e-9
    if not len(hot := shares.densest(risk, area, room)):
        raise InputError(
            f"No zone fits in {share:.3g} of the area: the smallest has {area[area > 0].min():.3g}."
        )
    if fit.dated is None:
        limits = blocks.share(hot, tail)[1:]
    else:
        limits = fit.dated.share_limits(risk, blocks.events.sum(0), hot, tail)
    # The zones were chosen with the counts that judge them, and so were the lucky ones.
    lowest = limits[0, -1]
    limits[0, -1] = max(lowest - blocks.luck(area, room), 0)
    limits[0, :-1] *= limits[0, -1] / (lowest or 1)
    estimate = np.append(risk[hot], risk[hot].sum())
    limits = np.array([np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)])
    return HotSpots(
        level=level, _fit=fit, _labels=labels, _hot=hot, _area=area, _risk=risk, _limits=limits
    )


def zone_trends(fit: Estimate, level: float, labels: Mapping[str, object]) -> pd.DataFrame:
    """Return how each zone's share of the chosen cells has moved."""
    tail, blocks = tail_of(level), shares.Blocks.of(fit.data, fit.rates, _chosen(fit, labels))
    return shares.trends(blocks, layout_of(fit.data).labels[1].rename("zone"), tail)


def _chosen(fit: Estimate, labels: Mapping[str, object]) -> Bools:
    positions, chosen = Selection(fit, labels).positions, np.zeros(fit.rates.shape, bool)
    sizes = dict(zip(DIMS, layout_of(fit.data).shape, strict=True))
    chosen[np.ix_(*(positions.get(dim, np.arange(sizes[dim])) for dim in DIMS))] = True
    return chosen
