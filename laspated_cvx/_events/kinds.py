"""The kinds of time that cannot be mixed: plain numbers, and dates with or without a zone."""

import pandas as pd

from laspated_cvx._base.errors import InputError
from laspated_cvx._base.options import option
from laspated_cvx._files.time_zones import zone_name

_NUMBERS = "plain numbers"


def kind_of(times: pd.Series) -> str:
    """Word the kind of some times."""
    if times.dtype.kind != "M":
        return _NUMBERS
    return "in no time zone" if times.dt.tz is None else f"in {zone_name(times.dt.tz)}"


def remedy(*kinds: str) -> str:
    """Name the option that makes some kinds one."""
    return f"Give {option('time_format' if _NUMBERS in kinds else 'tz')}."


def check_same_kind(starts: pd.Series, ends: pd.Series) -> None:
    """Refuse ends that cannot be compared with their starts."""
    zoned = all(each.dtype.kind == "M" and each.dt.tz is not None for each in (starts, ends))
    if not zoned and (first := kind_of(starts)) != (second := kind_of(ends)):
        raise InputError(
            f"The events' times are {first}, but their ends are {second}. An end is a time, and "
            f"not a duration. {remedy(first, second)}"
        )
