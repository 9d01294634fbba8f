"""Counts as datasets of plain arrays, for saving."""

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from laspated_cvx._base.arrays import DIMS, Ints, read_only
from laspated_cvx._base.errors import InputError, LaspatedError
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._counts.coverage import Coverage, ObservedTime
from laspated_cvx._counts.history import Entries, History
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.report import (
    CLASSES,
    LEFT_OUT,
    FileRuns,
    Report,
    ReportDetails,
    details_of,
    restored_report,
)
from laspated_cvx._counts.spans import SharedSpans, Spans
from laspated_cvx._files.paths import PathLike
from laspated_cvx._formats import netcdf, zones
from laspated_cvx._formats.labels import decode_labels, encode_labels
from laspated_cvx._time import calendar_from_json, calendar_to_json
from laspated_cvx._time.timeline import Timeline

_PIECE_FIELDS = ("start", "end", "slot", "cycle", "visit")
_EXTRA = "coordinate_"


def save_counts(counts: Counts, path: PathLike) -> None:
    """Write counts to a file of their own."""
    netcdf.write(path, "counts", to_groups(counts))


def to_groups(counts: Counts) -> dict[str, xr.Dataset]:
    """Describe counts wholly. Every group's name starts with ``counts``."""
    own, layout = arrays_of(counts), layout_of(counts)
    main = xr.Dataset(
        {
            "arrivals": (DIMS, own.arrivals),
            "observations": _without_repeats(own.observations, layout.shape),
            "exposure": _without_repeats(own.exposure, layout.shape),
            "durations": _without_repeats(layout.durations, layout.shape),
            "unlocated": (("type", "time"), counts.unlocated.to_numpy()),
        },
        {dim: encode_labels(dim, labels) for dim, labels in zip(DIMS, layout.labels, strict=True)},
        {"tz": layout.tz},
    )
    if layout.calendar is not None:
        main.attrs["calendar"] = calendar_to_json(layout.calendar)
    if layout.by_date:
        main.attrs["by_date"] = True
    for k, (name, (dim, values)) in enumerate(layout.extra_coords.items()):
        main[f"{_EXTRA}{k}"] = encode_labels(dim, values, long_name=name)
    if layout.given_edges is not None:
        main["edges"] = (("edge", "end"), layout.given_edges)
    if layout.given_distances is not None:
        main["distances"] = ("edge", layout.given_distances)
    if layout.covariates is not None:
        main["covariates"] = (layout.covariates.dims, layout.covariates.to_numpy())
        main.coords["covariate"] = encode_labels(
            "covariate", layout.covariates.indexes["covariate"]
        )
    groups = {"counts": main}
    if layout.zones is not None:
        groups["counts_zones"] = zones.to_dataset(layout.zones)
    if own.report is not None:
        groups["counts_report"] = _report_dataset(own.report)
    if own.history is not None:
        groups["counts_periods"] = _history_dataset(own.history)
    if own.spans is not None:
        groups["counts_windows"] = _spans_dataset(own.spans)
    return groups


def from_groups(groups: dict[str, xr.Dataset]) -> Counts:
    """Return the counts that `to_groups` described."""
    try:
        main = groups["counts"]
        layout = _layout(main, groups.get("counts_zones"))
        report, history = groups.get("counts_report"), groups.get("counts_periods")
        return Counts(
            layout,
            _three_axes(main["arrivals"]),
            _three_axes(main["observations"]),
            _three_axes(main["exposure"]),
            main["unlocated"].to_numpy(),
            None if report is None else _report(report, layout.tz),
            None if history is None else _history(history, layout.shape[2]),
            _spans(groups["counts_windows"], layout.shape) if "counts_windows" in groups else None,
        )
    except LaspatedError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"The saved counts are damaged or incomplete: {error!r}.") from error


def _without_repeats(values: np.ndarray, shape: tuple[int, ...]) -> xr.Variable:
    repeated = [dim for dim, n, full in zip(DIMS, values.shape, shape, strict=True) if n < full]
    return xr.Variable(DIMS, values).squeeze(repeated)


def _three_axes(saved: xr.DataArray) -> np.ndarray:
    return np.ascontiguousarray(saved.variable.set_dims(DIMS).to_numpy())


def _layout(main: xr.Dataset, saved_zones: xr.Dataset | None) -> Layout:
    def optional(name: str) -> np.ndarray | None:
        return main[name].to_numpy() if name in main else None

    def index(dim: str) -> pd.Index:
        return pd.Index(decode_labels(main[dim]), tupleize_cols=False).infer_objects()

    covariates = None
    if "covariates" in main:
        dims = main["covariates"].dims
        coords = {dim: (dim, index(str(dim)).to_numpy()) for dim in dims}
        covariates = xr.DataArray(read_only(main["covariates"].values), coords, dims, "covariates")
    names = [str(name) for name in main.data_vars if str(name).startswith(_EXTRA)]
    extras = [main[f"{_EXTRA}{k}"] for k in range(len(names))]
    calendar = main.attrs.get("calendar")
    return Layout(
        labels=tuple(index(dim) for dim in DIMS),
        durations=_three_axes(main["durations"]),
        extra_coords={v.attrs["long_name"]: (str(v.dims[0]), decode_labels(v)) for v in extras},
        given_edges=optional("edges"),
        given_distances=optional("distances"),
        covariates=covariates,
        zones=None if saved_zones is None else zones.from_dataset(saved_zones),
        calendar=None if calendar is None else calendar_from_json(calendar),
        tz=main.attrs["tz"],
        by_date=bool(main.attrs.get("by_date")),
    )


def _report_dataset(report: Report) -> xr.Dataset:
    details = details_of(report)
    rows = {name: (f"{name}_row", details.rows[name]) for name in LEFT_OUT}
    attrs = {name: getattr(report, name) for name in (*CLASSES, "window_inferred", "notes")}
    saved = xr.Dataset({**rows, "windows": (("window", "end"), details.windows)}, attrs=attrs)
    if details.events is not None:
        saved["events"] = ("class", details.events)
    if any(name is not None for name in details.files.names):
        saved["file_names"] = encode_labels("file", np.array(details.files.names, object))
        saved["file_starts"] = ("run", details.files.starts)
        saved["file_codes"] = ("run", details.files.codes)
    if (observed := details.observed) is not None:
        saved.update(_coverage_variables(observed.coverage, "observed_"))
        saved["slack"] = (("slack_window", "end"), observed.slack)
        if observed.extremes is not None:
            saved["extremes"] = ("end", observed.extremes)
            saved.attrs["window_events"] = observed.events
    return saved


def _report(saved: xr.Dataset, tz: str | None) -> Report:
    """Read a report. Format 1 has no totals, files or coverage."""
    arrays = {name: array.to_numpy() for name, array in saved.data_vars.items()}
    arrays.setdefault("no_count", np.empty(0, np.int64))
    attrs = {"no_count": 0, "window_events": 0} | saved.attrs
    files, observed = FileRuns(), None
    if "file_names" in arrays:
        names = [
            name if isinstance(name, str) else None for name in decode_labels(saved["file_names"])
        ]
        files = FileRuns(arrays["file_starts"], arrays["file_codes"], names)
    if "slack" in arrays:
        coverage, events = _coverage(saved, "observed_"), int(attrs["window_events"])
        observed = ObservedTime(coverage, arrays["slack"], arrays.get("extremes"), events)
    sizes: dict[str, int] = {name: int(attrs[name]) for name in CLASSES}
    rows: dict[str, Ints] = {name: arrays[name] for name in LEFT_OUT}
    details = ReportDetails(rows, arrays["windows"], tz, arrays.get("events"), files, observed)
    inferred, notes = bool(attrs["window_inferred"]), tuple(saved.attrs["notes"])
    return restored_report(sizes, inferred, notes, details)


def _coverage_variables(coverage: Coverage, prefix: str = "") -> dict[str, xr.Variable]:
    parts = {
        "group": (("group_type", "group_zone"), coverage.group),
        "windows": (("window", "bound"), np.concatenate(coverage.windows)),
        "windows_per_group": (("window_group",), np.array([len(own) for own in coverage.windows])),
    }
    saved = {
        prefix + name: xr.Variable([prefix + dim for dim in dims], values)
        for name, (dims, values) in parts.items()
    }
    if coverage.other_types is not None:
        saved |= _coverage_variables(coverage.other_types, f"{prefix}other_")
    return saved


def _coverage(saved: xr.Dataset, prefix: str = "") -> Coverage:
    group, windows, sizes = (
        saved[prefix + name].to_numpy() for name in ("group", "windows", "windows_per_group")
    )
    others = _coverage(saved, f"{prefix}other_") if f"{prefix}other_group" in saved else None
    return Coverage(group, np.split(windows, np.cumsum(sizes)[:-1]), others)


def _spans_dataset(shared: SharedSpans) -> xr.Dataset:
    entries, hours = shared.spans.entries, shared.hours
    return xr.Dataset(
        {
            "cell": ("window", entries.cell),
            "cycle": ("window", entries.cycle),
            "count": ("window", entries.sizes),
            "bounds": (("window", "end"), shared.spans.bounds),
            "part_window": ("part", shared.rows),
            "part_slot": ("part", hours.indices),
            "part_hours": ("part", hours.data),
        }
    )


def _spans(saved: xr.Dataset, shape: tuple[int, ...]) -> SharedSpans:
    own = {name: array.to_numpy() for name, array in saved.data_vars.items()}
    spans = Spans(Entries(own["cell"], own["cycle"], own["count"]), own["bounds"])
    parts = own["part_hours"], (own["part_window"], own["part_slot"])
    return SharedSpans(spans, scipy.sparse.csr_array(parts, (len(spans.bounds), shape[2])), shape)


def _history_dataset(history: History) -> xr.Dataset:
    entries, coverage = history.entries.summed(), history.coverage
    return xr.Dataset(
        {
            "cycles": ("period", history.cycles),
            "entry_cell": ("entry", entries.cell),
            "entry_cycle": ("entry", entries.cycle),
            "entry_count": ("entry", entries.sizes),
            **({} if (k := entries.occurrence) is None else {"entry_occurrence": ("entry", k)}),
            **{name: ("piece", getattr(history.timeline, name)) for name in _PIECE_FIELDS},
            **_coverage_variables(coverage),
        }
    )


def _history(saved: xr.Dataset, slots: int) -> History:
    arrays = {name: array.to_numpy() for name, array in saved.data_vars.items()}
    start, end, slot, cycle, visit = (arrays[name] for name in _PIECE_FIELDS)
    cell, period, count = (arrays[f"entry_{name}"] for name in ("cell", "cycle", "count"))
    return History(
        arrays["cycles"],
        Entries(cell, period, count, arrays.get("entry_occurrence")),
        Timeline(start, end, slot, cycle, visit, slots),
        _coverage(saved),
    )
