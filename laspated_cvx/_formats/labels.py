"""Labels of any kind as plain arrays that netCDF can hold, and back."""

import json
from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.errors import InputError
from laspated_cvx._files.time_zones import zone_name


def encode_labels(dim: str, labels: np.ndarray | pd.Index, **attrs: str) -> xr.Variable:
    """Keep numbers, dates and plain text as they are, for other readers; spell the rest in JSON."""
    values = np.asarray(labels)
    if values.dtype.kind in "biuf":
        return xr.Variable(dim, values, attrs)
    if values.dtype.kind == "M":
        return xr.Variable(dim, values.view(np.int64), attrs | {"ticks_of": values.dtype.name})
    items = pd.Index(labels, tupleize_cols=False).tolist()
    if all(isinstance(item, str) and item and item.isprintable() for item in items):
        return xr.Variable(dim, np.array(items, object), attrs | {"held_as": values.dtype.kind})
    spelt = np.array([json.dumps(_tagged(item)) for item in items], object)
    return xr.Variable(dim, spelt, attrs | {"held_as": values.dtype.kind, "spelt_as": "json"})


def decode_labels(saved: xr.DataArray) -> np.ndarray:
    """Return the labels that `encode_labels` was given."""
    values = saved.to_numpy()
    if "ticks_of" in saved.attrs:
        return values.view(np.dtype(saved.attrs["ticks_of"]))
    if "held_as" not in saved.attrs:
        return values
    items = values.tolist()
    if "spelt_as" in saved.attrs:
        items = [_untagged(json.loads(item)) for item in items]
    if saved.attrs["held_as"] in "mM":
        return pd.Index(items).to_numpy()
    return np.array(items, str) if saved.attrs["held_as"] == "U" else np.fromiter(items, object)


def _tagged(label: object) -> object:
    """Turn a label into JSON values, as [kind, parts...] where JSON has no such type."""
    match label:
        case None | str() | bool() | int() | float():
            return label
        case datetime() | np.datetime64():
            moment = pd.Timestamp(label)
            return ["time", moment.isoformat(), zone_name(getattr(moment, "tzinfo", None))]
        case date():
            return ["date", label.isoformat()]
        case timedelta() | np.timedelta64():
            return ["length", str(pd.Timedelta(label))]
        case np.generic():
            return _tagged(label.item())
        case tuple():
            return ["tuple", *map(_tagged, label)]
        case bytes():
            return ["bytes", label.hex()]
        case Decimal():
            return ["decimal", str(label)]
        case pd.Interval():
            return ["interval", _tagged(label.left), _tagged(label.right), label.closed]
        case pd.Period():
            return ["period", str(label), label.freqstr]
    raise InputError(f"The label {label!r} cannot be saved. Use text, numbers, dates or tuples.")


def _untagged(value: object) -> object:
    match value:
        case ["time", text, tz]:
            return pd.Timestamp(text) if tz is None else pd.Timestamp(text).tz_convert(tz)
        case ["date", str(text)]:
            return date.fromisoformat(text)
        case ["length", text]:
            return pd.Timedelta(text)
        case ["tuple", *parts]:
            return tuple(map(_untagged, parts))
        case ["bytes", str(text)]:
            return bytes.fromhex(text)
        case ["decimal", str(text)]:
            return Decimal(text)
        case ["interval", left, right, closed]:
            return pd.Interval(_untagged(left), _untagged(right), closed)
        case ["period", text, frequency]:
            return pd.Period(text, frequency)
    return value
