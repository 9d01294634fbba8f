"""Pictures of fits. Matplotlib is imported when the first one is drawn."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, cast

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from laspated_cvx._base.arrays import DIMS, Floats
from laspated_cvx._base.errors import InputError, check_choice, check_limit
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.grouping import By
from laspated_cvx._inference.arguments import Method, ResidualKind, Seed
from laspated_cvx._inference.dispersion import DispersionTest
from laspated_cvx._inference.estimate import Estimate
from laspated_cvx._inference.intervals import NO_EFFECTS, effect, effect_names
from laspated_cvx._inference.residuals import calibration, residuals
from laspated_cvx._plot import Scale
from laspated_cvx._plot.cells import Selection
from laspated_cvx._plot.words import HOURS_IN, Per, Unit, dates_covered, unit_for, unit_of_slots
from laspated_cvx._space import Zones, geometry_of, is_paired
from laspated_cvx._space.inputs import Layer
from laspated_cvx._time.clock import HOUR
from laspated_cvx._time.parsing import FIXED, describe_length

if TYPE_CHECKING:
    import folium
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


MAX_PANELS = 36
MAX_FLOWS = 2000
_MAP_OPTIONS = ("per_area", "per", "names", "frame", "zones", "scale", "limits", "cmap", "largest")
_PLAIN_MISFIT = 4
_LETTERS_PER_INCH = 7


class Progress(NamedTuple):
    """How a solve went: its bounds by iteration, and where they ended."""

    history: pd.DataFrame
    solver: str
    relative_gap: float
    converged: bool


class FitPlots:
    """Pictures of a fit, as in ``fit.plot.map(type="EMS", weekday="Sat")``.

    Each method draws on ``ax``, or on a new figure, and returns the Matplotlib axes.

    ``**labels`` choose cells by any coordinate of `Fit.intensity`: with one label, a list, or a
    slice that includes both ends. Rates are summed over the chosen types.
    """

    def __init__(self, fit: Estimate, progress: Progress) -> None:
        self._fit, self._progress = fit, progress

    def __repr__(self) -> str:
        return "Pictures of a fit: " + ", ".join(name for name in vars(FitPlots) if name[0] != "_")

    def map(
        self,
        *,
        per_area: bool = False,
        per: Per = "auto",
        names: bool = True,
        frame: Literal["events", "zones"] = "events",
        zones: Zones | Layer | None = None,
        scale: Scale = "auto",
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap" = "viridis",
        largest: int = 40,
        ax: "Axes | None" = None,
        **labels: object,
    ) -> "Axes":
        """Map each zone's rate, averaged over the observed hours: Σ E λ / Σ E.

        A zone whose rate is not identified is grey. On `Zones.pairs`, the map is of the largest
        flows: an arrow from origin to destination, or a disc for trips within a zone.

        Parameters
        ----------
        per_area : bool
            Divide by the zone's km². Where zones differ in size, only this compares places fairly.
        per : {"auto", "hour", "day", "week", "year"}
            The time in the key's units, and in those of ``limits``. ``"auto"`` suits the numbers;
            with ``limits``, it is the hour.
        names : bool
            Name the zones, if there are at most 30, wherever the names have room.
        frame : {"events", "zones"}
            ``"events"`` closes in on a small part of the zones if that holds 98% of the events.
        zones : Zones or layer, optional
            The shapes, for counts that have none. They are matched by label, or by position if
            either side is numbered from 0. Zones that are only labels are never matched by
            order: a layer needs a column of those labels.
        scale : {"auto", "linear", "log"}
            ``"auto"`` is logarithmic if the largest rate is over 8 times the median.
        limits : (float, float), optional
            The rates at the two ends of the colours, to give several maps one scale.
        cmap : str or Colormap
        largest : int
            How many flows to draw, on pairs of zones.
        ax : Axes, optional
        **labels
            The cells to show, such as ``type="EMS", hour=slice(8, 17)``.
        """
        from laspated_cvx._plot.colours import checked_limits
        from laspated_cvx._plot.flows import draw_flows
        from laspated_cvx._plot.maps import draw_map

        check_choice("frame", frame, ("events", "zones"))
        cells = Selection(self._fit, labels)
        if is_paired(self._fit.data.zones):
            if per_area:
                raise InputError("per_area is for zones. A flow between two zones has no area.")
            (pairs, rates), (ground, places) = cells.largest(largest), cells.ground(zones)
            check_limit("arrows", len(pairs), MAX_FLOWS, "Give a smaller largest=.")
            origin, destination = (places[each] for each in np.divmod(pairs, len(places)))
            draw = partial(draw_flows, geometry_of(ground).drawable(), origin, destination)
            unit = unit_for(self._fit.data, rates, per) if per != "auto" else Unit(self._fit.units)
            rates, subject = (
                rates * unit.factor,
                f"Largest {len(pairs):,} of {cells.rates.sizes['zone']:,} flows",
            )
        else:
            shapes, rates, unit = self._on_zones(cells, zones, per_area, per, limits)
            if limits is not None:
                low, high = checked_limits(limits, scale)
                limits = low / unit.factor, high / unit.factor
            draw = partial(
                draw_map,
                shapes,
                factor=unit.factor,
                events=cells.events() if frame == "events" else None,
                names=cells.names() if names else None,
            )
            subject = "Mean rate"
        title, label = cells.title(subject), unit.label
        return self._dated(
            draw(rates, label=label, title=title, scale=scale, limits=limits, cmap=cmap, ax=ax)
        )

    def interactive(
        self,
        *,
        per_area: bool = False,
        per: Per = "auto",
        zones: Zones | Layer | None = None,
        scale: Scale = "auto",
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap" = "viridis",
        tiles: str | None = "OpenStreetMap",
        **labels: object,
    ) -> "folium.Map":
        """Return `map` as a ``folium.Map``, which shows in a notebook and saves as HTML.

        It needs the ``interactive`` extra. The browser fetches Leaflet and the background.

        Parameters
        ----------
        per_area, per, zones, scale, limits, cmap, **labels
            As in `map`.
        tiles : str or None
            The background, by a name that folium knows.
        """
        from laspated_cvx._plot.interactive import draw_interactive

        cells = Selection(self._fit, labels)
        shapes, rates, unit = self._on_zones(cells, zones, per_area, per, limits)
        return draw_interactive(
            shapes,
            rates * unit.factor,
            cells.rates["zone"].values,
            label=unit.label,
            title=cells.title("Mean rate"),
            scale=scale,
            limits=limits,
            cmap=cmap,
            tiles=tiles,
        )

    def profile(self, *, ax: "Axes | None" = None, **labels: object) -> "Axes":
        """Draw the fitted rate Σ λ and the observed rate Σ M / E through the calendar.

        In each slot, both sums are over the chosen cells that were observed.
        """
        from laspated_cvx._plot.profiles import draw_profile

        cells = Selection(self._fit, labels)
        title, (fitted, observed) = cells.title("Rate over time"), cells.by_time()
        label, factor = unit_of_slots(self._fit.data, fitted.values)
        draw = partial(draw_profile, label=label, factor=factor, title=title, ax=ax)
        return self._dated(draw(fitted, observed, cells.widths()))

    def week(
        self,
        *,
        scale: Scale = "auto",
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap" = "viridis",
        ax: "Axes | None" = None,
        **labels: object,
    ) -> "Axes":
        """Draw `profile`'s fitted rate as a heat map of days by hours, with `map`'s options."""
        from laspated_cvx._plot.profiles import draw_week

        cells = Selection(self._fit, labels)
        slots = self._fit.intensity.isel(type=0, zone=0, drop=True)
        rates, shown = np.full(slots.size, np.nan), np.zeros(slots.size, bool)
        chosen = cells.positions.get("time", slice(None))
        rates[chosen], shown[chosen] = cells.by_time()[0].values, True
        unit = unit_of_slots(self._fit.data, rates) if limits is None else Unit(self._fit.units)
        ax = draw_week(
            slots.copy(data=rates),
            shown,
            label=unit.label,
            factor=unit.factor,
            title=cells.title("Fitted rate"),
            scale=scale,
            limits=limits,
            cmap=cmap,
            ax=ax,
        )
        return self._dated(ax)

    def panels(
        self,
        kind: Literal["map", "profile", "week", "uncertainty"] = "map",
        *,
        axes: "Iterable[Axes] | None" = None,
        **options: object,
    ) -> NDArray[np.object_]:
        """Draw one picture per type, each with its own limits. Return an array of their axes.

        Parameters
        ----------
        kind : {"map", "profile", "week", "uncertainty"}
        axes : sequence of Axes, optional
            At least one per type.
        **options
            As for that kind. ``type`` chooses the panels, and ``limits`` gives them one scale.
        """
        from laspated_cvx._plot.canvas import panel_axes
        from laspated_cvx._plot.maps import framed, map_size

        check_choice("kind", kind, ("map", "profile", "week", "uncertainty"))
        if "ax" in options:
            raise InputError("panels takes axes=, with one for each type, in place of ax=.")
        cells = Selection(self._fit, {"type": options.pop("type", None)})
        types = cells.rates.indexes["type"]
        check_limit("panels", len(types), MAX_PANELS, "Choose some types with type=[...].")
        zones = cast("Zones | Layer | None", options.get("zones"))
        if kind in ("profile", "week"):
            size, columns = (9.0, 2.5), 1 if len(types) <= 6 else 2
        else:
            ground, places = cells.ground(zones)
            shapes = geometry_of(ground).drawable().iloc[places]
            whole = options.get("frame") == "zones" or is_paired(self._fit.data.zones)
            size = map_size(shapes if whole else framed(shapes, cells.events()), side=3.6)
            columns = 2 if len(types) == 4 else 3 if len(types) <= 12 else 6
        automatic = options.get("scale", "auto") == "auto" and options.get("limits") is None
        if kind == "map" and automatic and not is_paired(self._fit.data.zones):
            options["scale"] = self._common_scale(types, zones, options)
        if kind == "map" and options.get("per", "auto") == "auto" and options.get("limits") is None:
            options["per"] = self._common_time(types, zones, options)
        panels = panel_axes(axes, len(types), size, columns)
        for name, ax in zip(types, panels, strict=True):
            getattr(self, kind)(type=[name], ax=ax, **options)
        if max(len(ax.get_title()) for ax in panels) > _LETTERS_PER_INCH * size[0]:
            for ax in panels:
                ax.title.set_text(ax.get_title().replace(": ", ":\n", 1))
        return np.array(panels)

    def components(
        self,
        names: str | Iterable[str] | None = None,
        *,
        level: float = 0.9,
        axes: "Iterable[Axes] | None" = None,
    ) -> NDArray[np.object_]:
        """Draw `Fit.effect` with its band, in one panel per effect. Return an array of their axes.

        Parameters
        ----------
        names : str or sequence of str, optional
            Default: every effect that changes some rate by 1% or more, the dated parts first.
        level : float
            Of the bands.
        axes : sequence of Axes, optional
            At least one per effect.
        """
        from laspated_cvx._plot.canvas import panel_axes
        from laspated_cvx._plot.components import draw_effect

        if not (known := effect_names(self._fit)):
            raise InputError(f"This fit has no effects to draw. {NO_EFFECTS}")
        wanted = known if names is None else [names] if isinstance(names, str) else names
        effects = {name: effect(self._fit, name, level) for name in wanted}
        felt = {k: each for k, each in effects.items() if abs(each["estimate"] - 1).max() >= 0.01}
        effects = felt if felt and names is None else effects
        check_limit("panels", len(effects), MAX_PANELS, "Name some effects.")
        panels = panel_axes(axes, len(effects), (4.4, 2.9), 3) if effects else []
        for (name, each), ax in zip(effects.items(), panels, strict=True):
            draw_effect(each, name, ax)
        return np.array(panels)

    def triggering(self, *, type: object = None, ax: "Axes | None" = None) -> "Axes":
        """Draw α and γ of a self-exciting fit: the events that one triggers, in each band of lags.

        Several types are averaged, weighted by their events.
        """
        from laspated_cvx._plot.triggering import draw_triggering

        if (found := self._fit.excitation) is None:
            raise InputError("Only the fit of a self_exciting_model has triggering to draw.")
        cells = Selection(self._fit, {"type": type})
        chosen = cells.positions.get("type", slice(None))
        events = self._fit.arrivals.sum(axis=(1, 2))[chosen]
        own, around = (events @ each[chosen] / max(events.sum(), 1) for each in found.offspring)
        ends = [
            describe_length(round(lag * HOUR), FIXED)
            if layout_of(found.data).unit == "hours"
            else f"{lag:g}"
            for lag in found.bands.lags
        ]
        title = cells.title(f"Branching ratio {own.sum() + around.sum():.2f}")
        return draw_triggering(own, around, ends, title=title, ax=ax)

    def convergence(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the proved relative gap, (upper − lower) / max(1, |upper|), by iteration."""
        from laspated_cvx._plot.bounds import draw_convergence

        solve = self._progress
        state = "converged" if solve.converged else "not converged"
        title = f"{solve.solver}: gap {solve.relative_gap:.2g}, {state}"
        return draw_convergence(solve.history, title=title, ax=ax)

    def uncertainty(
        self,
        *,
        level: float = 0.9,
        method: Method = "auto",
        dispersion: float | DispersionTest = 1.0,
        zones: Zones | Layer | None = None,
        limits: tuple[float, float] | None = None,
        cmap: "str | Colormap" = "cividis",
        ax: "Axes | None" = None,
        **labels: object,
    ) -> "Axes":
        """Map how well `map`'s rates are known: (upper − lower) / (upper + lower), in percent.

        At 20 an interval is its middle ± 20%, and at 100 it reaches down to zero.

        Parameters
        ----------
        level, method, dispersion
            As in `Fit.rate_interval`.
        zones, limits, cmap, ax, **labels
            As in `map`.
        """
        from laspated_cvx._plot.maps import draw_map

        cells = Selection(self._fit, labels)
        zones, places = cells.zones(zones)
        ax = draw_map(
            geometry_of(zones).drawable().iloc[places],
            100 * cells.spread_by_zone(level, method, dispersion),
            label=f"{100 * level:g}% interval, ± % of its middle",
            events=cells.events(),
            names=cells.names(),
            title=cells.title("Uncertainty"),
            scale="linear",
            limits=limits,
            cmap=cmap,
            ax=ax,
        )
        return self._dated(ax)

    def calibration(
        self,
        data: Counts | None = None,
        *,
        bins: int = 12,
        level: float = 0.9,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `Fit.calibration`: the observed against the fitted rate, in bins of cells."""
        from laspated_cvx._plot import canvas, checks

        table = calibration(self._fit, data, bins, level)
        ax = checks.calibration(table, ax=canvas.axes(ax, (5.2, 4.8)), units=self._fit.units)
        canvas.set_title(ax, f"Calibration on {_whose(data)}")
        canvas.open_frame(ax)
        return ax

    def residuals(
        self,
        data: Counts | None = None,
        *,
        by: By = DIMS,
        kind: ResidualKind = "quantile",
        seed: Seed = 0,
        zones: Zones | Layer | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `Fit.residuals`. A positive one means more events than the fit expects.

        With ``by="zone"`` this is a map, if there are shapes (see ``zones`` in `map`). Any other
        single grouping runs along the x axis. Several give a normal quantile plot.
        """
        from laspated_cvx._plot import canvas, checks
        from laspated_cvx._plot.maps import draw_map

        table = residuals(self._fit, data, by, kind, seed)
        values, title = table["residual"], f"Residuals on {_whose(data)}"
        by_zone = values.dims == ("zone",) and values["zone"].equals(self._fit.intensity["zone"])
        if zones is not None and not by_zone:
            raise InputError("zones= is for a map of residuals, which needs by='zone'.")
        own = self._fit.data.zones
        if by_zone and (zones is not None or (own is not None and geometry_of(own).has_shapes)):
            zones, places = (cells := Selection(self._fit, {})).zones(zones)
            # A fixed scale, on which noise stays pale and one wild zone hides no other.
            return draw_map(
                geometry_of(zones).drawable().iloc[places],
                np.nan_to_num(values.values, nan=np.nan, posinf=1e9, neginf=-1e9),
                label=f"{kind} residual",
                events=cells.events(),
                names=cells.names(),
                title=title,
                limits=(-_PLAIN_MISFIT, _PLAIN_MISFIT),
                cmap="RdBu_r",
                ax=ax,
            )
        ax = checks.residuals(
            table, ax=canvas.axes(ax, (9.0, 3.8) if values.ndim == 1 else (5.2, 4.8))
        )
        canvas.set_title(ax, title)
        canvas.open_frame(ax)
        return ax

    def _dated(self, ax: "Axes") -> "Axes":
        from laspated_cvx._plot.canvas import add_caption

        return add_caption(ax, dates_covered(self._fit.data))

    def _common_scale(
        self, types: pd.Index, zones: Zones | Layer | None, options: Mapping[str, object]
    ) -> Scale:
        """Choose one kind of scale for all maps, or their patterns could not be compared."""
        from laspated_cvx._plot.colours import is_skewed, without_slivers

        maps = self._by_type(types, zones, options)
        return "log" if any(is_skewed(without_slivers(r, s)) for s, r, _ in maps) else "linear"

    def _common_time(
        self, types: pd.Index, zones: Zones | Layer | None, options: Mapping[str, object]
    ) -> Per:
        """Choose one time for the keys of all maps: that which suits the rarest type."""
        if is_paired(self._fit.data.zones) or layout_of(self._fit.data).unit != "hours":
            return "auto"
        longest = max(unit.factor for *_, unit in self._by_type(types, zones, options))
        return next(name for name, hours in HOURS_IN.items() if hours == longest)

    def _by_type(
        self, types: pd.Index, zones: Zones | Layer | None, options: Mapping[str, object]
    ) -> Iterable[tuple[gpd.GeoSeries, Floats, Unit]]:
        labels = {name: each for name, each in options.items() if name not in _MAP_OPTIONS}
        for name in types:
            cells = Selection(self._fit, labels | {"type": [name]})
            yield self._on_zones(cells, zones, bool(options.get("per_area")))

    def _on_zones(
        self,
        cells: Selection,
        given: Zones | Layer | None,
        per_area: bool,
        per: Per = "auto",
        limits: tuple[float, float] | None = None,
    ) -> tuple[gpd.GeoSeries, Floats, Unit]:
        """Return the chosen zones' shapes, their mean rates, and the units to show those in."""
        zones, places = cells.zones(given)
        rates = cells.by_zone() / (zones.area.values[places] if per_area else 1)
        as_fitted = per == "auto" and limits is not None
        label, factor = Unit(self._fit.units) if as_fitted else unit_for(self._fit.data, rates, per)
        if per_area:
            label += " per " + zones.area.attrs["units"].removesuffix("s")
        return geometry_of(zones).drawable().iloc[places], rates, Unit(label, factor)


def _whose(data: Counts | None) -> str:
    return "the fitted counts" if data is None else "new counts"
