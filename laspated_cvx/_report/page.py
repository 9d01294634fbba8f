"""The figures behind each section of the page. Its sentences are in ``page.html``."""

import calendar
import re
from collections.abc import Sequence
from importlib.resources import files

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy

from laspated_cvx._base.errors import InputError, holding_warnings
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.report import CLASSES
from laspated_cvx._files.atomic import replacing
from laspated_cvx._files.paths import PathLike
from laspated_cvx._plot.cells import Selection
from laspated_cvx._plot.words import covered, dates_covered, day, span, unit_of_slots
from laspated_cvx._report.forecast import Forecast, extent
from laspated_cvx._report.past import Past
from laspated_cvx._report.wording import Wording, change, number, percent
from laspated_cvx._results import Fit, estimate_of, findings_of
from laspated_cvx._selection.steadiness import warn_of_drift
from laspated_cvx._space import Zones, geometry_of, is_paired
from laspated_cvx._space.inputs import Layer
from laspated_cvx._time.clock import DAY
from laspated_cvx._time.parsing import NUMBERS

FORMAT_VERSION = 1
_BUSIEST, _MOST_ROWS, _MOST_NAMED = 5, 15, 30
_HOT_AREA = 0.1
Section = dict[str, object]


def shapes_of(cells: Selection, data: Counts, given: Zones | Layer | None) -> gpd.GeoSeries | None:
    """Return the shapes to map, indexed by their zones' positions, if there are any."""
    if given is None and (data.zones is None or not geometry_of(data.zones).has_shapes):
        return None
    zones, places = cells.zones(given)
    return geometry_of(zones).drawable().iloc[places].reset_index(drop=True)


def write_page(
    path: PathLike,
    forecast: Forecast,
    past: Past,
    wording: Wording,
    shapes: gpd.GeoSeries | None,
    *,
    sketched: bool = False,
    source: str = "",
    notes: Sequence[str] = (),
) -> None:
    """Write one HTML file. `sketched` says that the shapes were drawn round the events."""
    import jinja2

    fit, data = forecast.fit, forecast.fit.data
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"number": number, "percent": percent, "change": change, "day": day}
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    drift: list[str] = []
    if not fit.dated and fit.branching is None and past.record is not None:
        with holding_warnings(drift):
            warn_of_drift(data)
    sections = {
        "many": _how_many(forecast, past, wording),
        "where": _where(forecast, past, wording, shapes),
        "when": _when(fit, wording),
        "changing": _changing(fit, past, wording),
        "tests": _tests(past),
        "rows": _rows(fit),
    }
    counting = () if data.report is None else data.report.notes
    window, seen = forecast.window, covered(data)
    zone, zones = wording.nouns(data)
    text = template.render(
        sections,
        version=FORMAT_VERSION,
        title=wording.heading,
        events=wording.events,
        zone=zone,
        zones=zones,
        span=span,
        fit=fit,
        window=window,
        why_undated=forecast.why_undated,
        why_untested=past.why_untested,
        level=forecast.request.level,
        record=dates_covered(data),
        source=source,
        sketched=sketched,
        drifts=bool(drift),
        outruns=bool(window and seen is not None and window.ends[1] - seen[1] > np.ptp(seen)),
        under_a_year=seen is not None and seen.dtype.kind != "f" and np.ptp(seen) < 360 * DAY,
        notes=list(dict.fromkeys([*counting, *notes, *drift, *forecast.notes])),
        proofs=_proofs(fit),
    )
    with replacing(path) as draft:
        draft.write_text(
            re.sub(r"\s*\n\s*", "\n", text).lstrip(), encoding="utf-8", errors="replace"
        )


def _how_many(forecast: Forecast, past: Past, wording: Wording) -> Section:
    from laspated_cvx._report import pictures

    window, before, picture = forecast.window, past.last_year(), None
    if window is not None:
        step, every, name = window.step
        ahead = forecast.table(every=every)
        lengths = (ahead["end"] - ahead["start"]).to_numpy()
        lengths = lengths if step.unit == NUMBERS else lengths / np.timedelta64(1, "us")
        # Part of a step would look like a fall.
        if len(ahead := ahead[lengths > 0.9 * extent(step)]):
            picture = pictures.outlook(past.recent(window), ahead, f"{wording.events} a {name}")
    types = forecast.table("type").sort_values("expected", ascending=False, kind="stable")
    return {
        "total": forecast.table().iloc[0].to_dict(),
        "before": before and {"dates": span(*before[0]), "events": float(before[1].sum())},
        "picture": picture,
        "periods": forecast.by_period().to_dict("records") if window else [],
        "types": types.to_dict("records"),
    }


def _where(
    forecast: Forecast, past: Past, wording: Wording, shapes: gpd.GeoSeries | None
) -> Section:
    from laspated_cvx._report import pictures

    fit, before = forecast.fit, past.last_year()
    rows = forecast.table("zone").assign(name=wording.zone_names(fit.data), place="")
    rows["share"] = rows["expected"] / (rows["expected"].sum() or 1)
    rows["before"] = np.nan if before is None else before[1].sum(0)
    ranked = rows.sort_values("expected", ascending=False, kind="stable")
    picture = hot = None
    if shapes is not None and len(rows) > 1:
        few = len(rows) <= _MOST_NAMED
        shown = ranked.index[ranked.index.isin(shapes.index)][: None if few else _BUSIEST]
        # Among many small zones a name would hide its neighbours, so the map shows their ranks.
        names = {
            shapes.index.get_loc(k): rows["name"][k] if few else str(ranked.index.get_loc(k) + 1)
            for k in shown
        }
        expected = rows["expected"].to_numpy()[shapes.index]
        picture = pictures.places(shapes, expected, names, f"{wording.events} expected")
        if not few and shapes.crs is not None and layout_of(fit.data).labels[1].dtype.kind == "i":
            top = shapes[shapes.index.isin(ranked.index[:_BUSIEST])].representative_point()
            ranked.loc[top.index, "place"] = [_position(p.x, p.y) for p in top.to_crs(4326)]
        if not few and fit.data.zones is not None and geometry_of(fit.data.zones).has_shapes:
            try:
                hot = fit.hot_spots(_HOT_AREA, level=forecast.request.level).total.to_dict()
            except InputError:  # no events, or no zone is so small
                hot = None
    return {
        "rows": ranked[:_MOST_ROWS].to_dict("records"),
        "count": len(rows),
        "rest": float(ranked["expected"][_MOST_ROWS:].sum()),
        "by_rank": len(rows) > _MOST_NAMED,
        "paired": is_paired(fit.data.zones),
        "picture": picture,
        "hot": hot,
    }


def _position(lon: float, lat: float) -> str:
    lon = (lon + 180) % 360 - 180
    return f"{abs(lat):.3f}°{'NS'[lat < 0]} {abs(lon):.3f}°{'EW'[lon < 0]}"


def _when(fit: Fit, wording: Wording) -> Section | None:
    from laspated_cvx._plot.profiles import slot_names
    from laspated_cvx._report import pictures

    cells = Selection(estimate_of(fit), {})
    rates = cells.by_time()[0]
    if np.isfinite(rates.values).sum() < 2:
        return None
    unit, names = unit_of_slots(fit.data, rates.values), slot_names(rates)
    unit = unit._replace(label=wording.events + unit.label.removeprefix("events"))
    most, least = np.nanargmax(rates.values), np.nanargmin(rates.values)
    return {
        "most": {"name": names[most], "rate": rates.values[most] * unit.factor},
        "least": {"name": names[least], "rate": rates.values[least] * unit.factor},
        "flat": rates.values[most] < 1.05 * rates.values[least],
        "unit": unit.label,
        "picture": pictures.times(cells, unit),
    }


def _changing(fit: Fit, past: Past, wording: Wording) -> Section:
    from laspated_cvx._report import pictures

    years, level, moving = past.years(), past.forecast.request.level, None
    latest = [] if years is None else years["actual"].iloc[-2:].dropna().tolist()
    if past.record is not None and layout_of(fit.data).shape[1] > 1:
        try:
            trends = fit.zone_trends(level=level)
        except InputError:  # too few periods
            pass
        else:
            names = pd.Series(wording.zone_names(fit.data), layout_of(fit.data).labels[1])
            clear = trends.assign(name=names).query("trend != 'unclear'")
            moving = clear.sort_values("share", ascending=False).to_dict("records")
    enough = years is not None and years["actual"].count() > 2
    return {
        "latest": latest if len(latest) == 2 and latest[0] else None,
        "picture": pictures.years(years, f"{wording.events} a year") if enough else None,
        "moving": moving,
        **_effects(fit, level),
    }


def _effects(fit: Fit, level: float) -> Section:
    """Return the busiest and the quietest month, and what holidays and covariates do."""
    dated, season, rows = estimate_of(fit).dated, None, []
    if dated is None:
        return {"season": None, "effects": []}
    try:
        factors = fit.effect("season")["estimate"].to_series()
    except InputError:  # the record shows none
        pass
    else:
        dates = pd.Timestamp("2001-01-01") + pd.to_timedelta(factors.index - 1, "D")
        months = factors.groupby(dates.month).mean() / factors.mean()
        ends = months.idxmax(), months.idxmin()
        if months.max() > 1.05 * months.min():
            season = [{"name": calendar.month_name[k], "factor": months[k]} for k in ends]
    for each in dated.covariates:
        curve = fit.effect(each.name, level=level).to_dataframe()
        # A high value that is still common says more than the record's extreme.
        at = curve.iloc[abs(curve.index - np.quantile(each.values, 0.95)).argmin()]
        at = curve.iloc[-1] if at.name == each.reference else at
        name = f"{each.name} at {at.name:,.3g}, against {each.reference:,.3g}"
        rows.append({"name": name, **at})
    if dated.holidays:
        holidays = fit.effect("holidays", level=level).to_dataframe().sort_values("estimate")
        clear = holidays.query("lower > 1 or upper < 1")
        rows += [{"name": k, **at} for k, at in clear.iterrows()]
    return {"season": season, "effects": rows}


def _tests(past: Past) -> Section | None:
    if past.tests is None or (rows := past.tested()) is None or not len(rows):
        return None
    table = past.tests.table[["city_error", "zone_error"]] / 100
    rows = rows.assign(held=rows["actual"].between(rows["lower"], rows["upper"]))
    forecast, dated = past.forecast, findings_of(past.forecast.fit).dated
    return {
        "rows": rows.to_dict("records"),
        "held": int(rows["held"].sum()),
        "level": past.tests.level,
        "too_narrow": scipy.special.bdtr(rows["held"].sum(), len(rows), past.tests.level) < 0.05,
        "own": table.loc["fit"].to_dict(),
        "rules": table.drop("fit").to_dict("index"),
        "blind": past.tests is not forecast.request.backtest and bool(dated and dated.covariates),
    }


def _rows(fit: Fit) -> Section | None:
    if (report := fit.data.report) is None:
        return None
    events = report.events
    missed = events["outside_zones"] + (0 if findings_of(fit).partial else events["no_location"])
    return {
        "classes": {name: (getattr(report, name), int(events[name])) for name in CLASSES},
        "total": report.total,
        "of_totals": any(getattr(report, name) != events[name] for name in CLASSES[:-1]),
        "missed": missed
        / max(events["counted"] + events[["outside_zones", "no_location"]].sum(), 1),
        "partial": findings_of(fit).partial,
        "inferred": report.window_inferred,
    }


def _proofs(fit: Fit) -> dict[str, Fit]:
    parts = {f"The {name} by date": each for name, each in fit.dated.items()}
    return {"The rates": fit} | ({"Their baseline": fit.baseline} if fit.baseline else {}) | parts
