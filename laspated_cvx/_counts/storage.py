"""Counts as datasets of plain arrays, for saving."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from laspated_cvx._base.arrays import DIMS, read_only
from laspated_cvx._base.errors import InputError, LaspatedError
from laspated_cvx._counts.coverage import Coverage
from laspated_cvx._counts.history import Entries, History
from laspated_cvx._counts.layout import Layout
from laspated_cvx._counts.report import CLASSES, LEFT_OUT, Report
from laspated_cvx._files.labels import decode_labels, encode_labels
from laspated_cvx._space import Zones
from laspated_cvx._time import Calendar
from laspated_cvx._time.timeline import Timeline

_PIECE_FIELDS = ("start", "end", "slot", "cycle", "visit")
_EXTRA = "coordinate_"


def to_groups(counts: Any) -> dict[str, xr.Dataset]:
    """Describe counts wholly. Every group's name starts with ``counts``."""
    layout: Layout = counts._layout
    main = xr.Dataset(
        {
            "arrivals": (DIMS, counts._arrivals),
            "observations": _without_repeats(counts._observations, layout.shape),
            "exposure": _without_repeats(counts._exposure, layout.shape),
            "durations": _without_repeats(layout.durations, layout.shape),
            "unlocated": (("type", "time"), counts.unlocated.to_numpy()),
        },
        {dim: encode_labels(dim, labels) for dim, labels in zip(DIMS, layout.labels, strict=True)},
        {"tz": layout.tz},
    )
    if layout.calendar is not None:
        main.attrs["calendar"] = layout.calendar._to_json()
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
        groups["counts_zones"] = layout.zones._to_dataset()
    if counts._report is not None:
        groups["counts_report"] = _report_dataset(counts._report)
    if counts._history is not None:
        groups["counts_periods"] = _history_dataset(counts._history)
    return groups


def from_groups(groups: dict[str, xr.Dataset]) -> tuple[Any, ...]:
    """Return the fields of the counts that `to_groups` described."""
    try:
        main = groups["counts"]
        layout = _layout(main, groups.get("counts_zones"))
        report, history = groups.get("counts_report"), groups.get("counts_periods")
        return (
            layout,
            *(_three_axes(main[name]) for name in ("arrivals", "observations", "exposure")),
            main["unlocated"].to_numpy(),
            None if report is None else _report(report, layout.tz),
            None if history is None else _history(history, layout.shape[2]),
        )
    except LaspatedError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"The saved counts are damaged or incomplete: {error!r}.") from error


def _without_repeats(values: NDArray[Any], shape: tuple[int, ...]) -> xr.Variable:
    repeated = [dim for dim, n, full in zip(DIMS, values.shape, shape, strict=True) if n < full]
    return xr.Variable(DIMS, values).squeeze(repeated)


def _three_axes(saved: xr.DataArray) -> NDArray[Any]:
    return np.ascontiguousarray(saved.variable.set_dims(DIMS).to_numpy())


def _layout(main: xr.Dataset, saved_zones: xr.Dataset | None) -> Layout:
    def optional(name: str) -> Any:
        return main[name].to_numpy() if name in main else None

    def index(dim: str) -> pd.Index:
        return pd.Index(decode_labels(main[dim]), tupleize_cols=False).infer_objects()

    covariates = None
    if "covariates" in main:
        dims = main["covariates"].dims
        coords = {dim: (dim, index(str(dim)).to_numpy()) for dim in dims}
        covariates = xr.DataArray(read_only(optional("covariates")), coords, dims, "covariates")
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
        zones=None if saved_zones is None else Zones._from_dataset(saved_zones),
        calendar=None if calendar is None else Calendar._from_json(calendar),
        tz=main.attrs["tz"],
    )


def _report_dataset(report: Report) -> xr.Dataset:
    rows = {name: (f"{name}_row", report._rows[name]) for name in LEFT_OUT}
    attrs = {name: getattr(report, name) for name in (*CLASSES, "window_inferred", "notes")}
    return xr.Dataset(rows | {"windows": (("window", "end"), report._windows)}, attrs=attrs)


def _report(saved: xr.Dataset, tz: str | None) -> Report:
    return Report(
        **{name: int(saved.attrs[name]) for name in CLASSES},
        window_inferred=bool(saved.attrs["window_inferred"]),
        notes=tuple(saved.attrs["notes"]),
        _rows={name: saved[name].to_numpy() for name in LEFT_OUT},
        _windows=saved["windows"].to_numpy(),
        _tz=tz,
    )


def _history_dataset(history: History) -> xr.Dataset:
    entries, coverage = history.entries.summed(), history.coverage
    return xr.Dataset(
        {
            "cycles": ("period", history.cycles),
            "entry_cell": ("entry", entries.cell),
            "entry_cycle": ("entry", entries.cycle),
            "entry_count": ("entry", entries.sizes),
            **{name: ("piece", getattr(history.timeline, name)) for name in _PIECE_FIELDS},
            "group": (("group_type", "group_zone"), coverage.group),
            "windows": (("window", "bound"), np.concatenate(coverage.windows)),
            "windows_per_group": ("window_group", [len(own) for own in coverage.windows]),
        }
    )


def _history(saved: xr.Dataset, slots: int) -> History:
    arrays = {name: array.to_numpy() for name, array in saved.data_vars.items()}
    start, end, slot, cycle, visit = (arrays[name] for name in _PIECE_FIELDS)
    windows = np.split(arrays["windows"], np.cumsum(arrays["windows_per_group"])[:-1])
    return History(
        arrays["cycles"],
        Entries(arrays["entry_cell"], arrays["entry_cycle"], arrays["entry_count"]),
        Timeline(start, end, slot, cycle, visit, slots),
        Coverage(arrays["group"], windows),
    )
