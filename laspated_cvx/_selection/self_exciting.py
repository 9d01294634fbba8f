"""The self-exciting model: a Hawkes process on zones and slots."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Floats
from laspated_cvx._base.errors import InputError, listed, warn
from laspated_cvx._base.labels import in_order, numbers
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.by_slot import by_slot
from laspated_cvx._inference.dated.parts import Dated
from laspated_cvx._inference.dated.walks import Walks
from laspated_cvx._inference.excitation import Baseline, check_exact_times
from laspated_cvx._inference.residuals import check_same_cells
from laspated_cvx._modeling import Model
from laspated_cvx._modeling.recipes import excited_model
from laspated_cvx._modeling.term import truth_of
from laspated_cvx._results import Fit, findings_of
from laspated_cvx._selection.additive import check_observed
from laspated_cvx._selection.automatic import fit
from laspated_cvx._time.parsing import FIXED, NUMBERS, is_many, parse_length
from laspated_cvx._time.periodic import Span


def self_exciting_model(
    data: Counts,
    lags: Iterable[Span],
    *,
    baseline: Fit | xr.DataArray | float | None = None,
    by_zone: bool = False,
) -> Model:
    """State the model in which each event raises the rate of its zone and its neighbours.

    On ``data.by_date()`` it minimises Σ (E λ − M log λ) over μ, α, γ ≥ 0, where::

        λ[c,z,t] = μ_c b[c,z,t] + Σ_k α_ck own_k[c,z,t]
                   + Σ_k γ_ck Σ_{j next to z} own_k[c,j,t] / degree(j)

    own_k is the events of the slots that start a lag in band k before t starts, divided by the
    band's hours. Lags are read on the local clock. Time that was not observed holds no events.

    Parameters
    ----------
    data : Counts
        Counts with periods, or already by date.
    lags : sequence of durations
        The rising ends of the bands (0, l₁], (l₁, l₂], …, such as ``["1h", "12h", "7D"]``.
    baseline : Fit, DataArray or float, optional
        b, in events per hour: a fit on the same types, zones and calendar, or rates over any of
        the dimensions. A coordinate such as ``date`` may stand in the place of ``time``. The
        default is ``lsp.fit(data)``, which knows nothing of seasons and trends: a fit with
        ``dated=True`` keeps those from being taken for contagion. Its swings, which fade within
        weeks, are left out: they would hide the bursts.
    by_zone : bool
        Give each zone its own μ. A fitted baseline already holds the events that a zone's
        neighbours trigger in it, so with one μ the ratio comes out too low where zones differ in
        size. A zone without events then gets no background at all.

    Returns
    -------
    Model
        Its variables are ``"background"`` (μ), ``"own"`` (α) and ``"neighbours"`` (γ). Its fit has
        `Fit.branching`, scores later counts one step ahead, and forecasts from the last events.
    """
    check_observed(data)
    by_zone = truth_of("by_zone", by_zone)
    dated = data.by_date()
    ends = _lag_hours(lags, dated)
    check_exact_times(dated)
    if not arrays_of(data).arrivals.any():
        raise InputError("These counts hold no events that could trigger others. See data.report.")
    baseline = fit(by_slot(data)) if baseline is None else baseline
    parts = findings_of(baseline).dated if isinstance(baseline, Fit) else None
    rates = _rates_of(baseline, data, dated)
    return excited_model(dated, ends, Baseline(rates, parts and _without_swings(parts)), by_zone)


def _without_swings(parts: Dated) -> Dated:
    """Leave the rises that fade within weeks to the triggering. They are the same bursts."""

    def calm(walks: Walks) -> Walks:
        return replace(walks, swing=np.zeros_like(walks.swing))

    types, zones = (each and calm(each) for each in (parts.types, parts.zones))
    return replace(parts, total=calm(parts.total), types=types, zones=zones)


def _lag_hours(lags: Iterable[Span], dated: Counts) -> Floats:
    dates, shortest = layout_of(dated).dates, layout_of(dated).durations.min()
    assert dates is not None
    if not dates.are_unbroken:
        raise InputError(
            "Some slots of this calendar are made of several intervals, so they have no order in "
            "time. Count on slots that follow one another, as in Calendar.weekly('1h')."
        )
    given = list(lags) if is_many(lags) else [lags]
    lengths = [parse_length(each, "A lag") for each in given]
    if {each.unit for each in lengths} != {NUMBERS if dates.rule.numeric else FIXED}:
        wanted = "plain numbers" if dates.rule.numeric else "fixed durations such as '1h' or '30D'"
        raise InputError(f"lags must be one or more {wanted}, not {given!r}.")
    ends = np.array([each.amount for each in lengths]) / dates.rule.hour
    if (widths := np.diff(ends, prepend=0)).min() <= 0:
        raise InputError(f"lags must rise, but they are {listed(given, 12)}.")
    if widths.min() < shortest * (1 - 1e-9):
        raise InputError(
            f"The band that ends at the lag {given[widths.argmin()]!r} is shorter than a slot "
            f"of {shortest:g} {layout_of(dated).unit}. Use longer lags, or shorter slots."
        )
    slots, durations = ends / shortest, layout_of(dated).durations
    if np.ptp(durations) == 0 and (odd := ~np.isclose(slots, slots.round())).any():
        warn(
            f"The lag {given[odd.argmax()]!r} is not a whole number of slots, so the slots in its "
            "band do not add up to the band's hours, and the branching ratio is misstated."
        )
    if ends[-1] > (dates.start[-1] - dates.start[0]) / dates.rule.hour:
        warn(
            f"The lag {given[-1]!r} is longer than the record, so the branching ratio counts "
            "triggering that no events show."
        )
    return ends


def _rates_of(baseline: Fit | xr.DataArray | float, data: Counts, dated: Counts) -> xr.DataArray:
    """Return the baseline with ``slot`` or ``start`` for ``time``, so that other dates find it."""
    if isinstance(baseline, Fit):
        if baseline.branching is not None:
            raise InputError("The baseline is itself self-exciting. Give a fit without triggering.")
        check_same_cells(baseline.data, data)
        axes = zip(layout_of(baseline.data).labels[:2], layout_of(data).labels, strict=False)
        if baseline.dated and not all(ours.equals(theirs) for ours, theirs in axes):
            raise InputError(
                "A dated baseline needs the types and zones in the order of its own counts. Count "
                "on baseline.data.zones, with types=baseline.data.arrivals.type."
            )
        data, baseline = baseline.data, baseline.intensity
    if not isinstance(baseline, xr.DataArray):
        if np.ndim(baseline):
            raise InputError("Give the baseline as a Fit, or a DataArray with named dimensions.")
        return xr.DataArray(numbers(baseline, "The baseline", negative=False))
    times = [dim for dim in baseline.dims if dim not in DIMS[:2]]
    if len(times) > 1 or not set(times) <= set(layout_of(dated).cells["time"].coords):
        raise InputError(
            "The baseline varies over type, zone, and time or one of its coordinates, not over "
            f"{listed(times)}."
        )
    if times == ["time"]:
        by_date = {"start", "slot"} <= set(baseline.coords)
        if not by_date:
            # Without its coordinates, only the length tells slots from their occurrences.
            options = [layout_of(each) for each in (data, dated)] + [layout_of(data).on_slots()]
            own = next((e for e in options if e.shape[2] == baseline.sizes["time"]), options[0])
            baseline = in_order(baseline, own.cells["time"], "The baseline")
            baseline, by_date = baseline.assign_coords(own.cells["time"].coords), own.by_date
        name, labels = ("start", "start") if by_date else ("slot", "time")
        index = baseline[labels].values
        baseline = baseline.reset_coords(drop=True).rename(time=name).assign_coords({name: index})
    values = numbers(baseline.values, "The baseline", negative=False)
    return baseline.reset_coords(drop=True).copy(data=np.broadcast_to(values, baseline.shape))
