"""The second place of an event that goes from one place to another."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import pandas as pd

from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._files.cells import name_key

To: TypeAlias = Hashable | Sequence[Hashable] | Mapping[str, Hashable]

_KEYS = ({"x", "y"}, {"place"}, {"zone"}, {"x", "y", "zone"}, {"place", "zone"})


class PlaceColumns(NamedTuple):
    """The columns that hold a point (x and y, one column, or none), and that of a zone's label."""

    place: list[Hashable]
    zone: Hashable | None


class Destinations(NamedTuple):
    """Where consecutive events go, in the CRS of their origins. `x` and `y` may be NaN."""

    x: Floats
    y: Floats
    zone: pd.Series | None


def destination_columns(to: To, origin: Mapping[str, Hashable | None]) -> PlaceColumns:
    """Read ``to=``, given the columns of the origin. One column holds what the origin's does."""
    names = list(to) if isinstance(to, list | tuple | pd.Index) else [to]
    given: dict[str, object] = {}
    if isinstance(to, Mapping):
        given = dict(to)
    elif len(names) == 2:
        given = {"x": names[0], "y": names[1]}
    elif len(names) == 1:
        if origin["zone"] is not None and origin["place"] is not None:
            raise InputError(
                "to= names one column, which may hold points or the labels of zones. Say which, "
                "as in to={'place': column} or to={'zone': column}."
            )
        given = {"place" if origin["zone"] is None else "zone": names[0]}
    columns = {k: c for k, c in given.items() if isinstance(c, Hashable) and c is not None}
    if len(columns) < len(given) or set(columns) not in _KEYS:
        raise InputError(
            "to= takes the names of the destination's columns: two, such as ('lon2', 'lat2'); one, "
            "of points or of zones' labels; or a dict with the keys x and y, or place, and zone."
        )
    used = [name_key(column) for column in columns.values()]
    if len(set(used)) < len(used):
        raise InputError(f"to= names a column twice: {listed(columns.values())}.")
    if set(used) <= {name_key(column) for column in origin.values() if column is not None}:
        raise InputError(
            f"to= names {listed(columns.values())}, which is the origin. Name the columns of the "
            "destination."
        )
    return PlaceColumns(
        [columns[k] for k in ("x", "y", "place") if k in columns], columns.get("zone")
    )
