"""The one name of each time zone, under which it is compared and saved."""

import re
from datetime import timedelta, timezone, tzinfo
from functools import cache
from importlib.resources import files

from laspated_cvx._base.errors import InputError

TimeZone = str | tzinfo

_OFFSET = re.compile(
    r"(?:utc|gmt|ut)? *([-+−]) *([01]?\d|2[0-3])(?:[:h]?([0-5]\d)(?::?00)?|h)?", re.IGNORECASE
)


def zone_name(tz: TimeZone | None) -> str | None:
    """Name a time zone of any library, so that it can be saved and looked up again."""
    if tz is None:
        return None
    if isinstance(tz, str):
        return _respelled(tz.strip())
    if name := getattr(tz, "key", None) or getattr(tz, "zone", None):
        return str(name)
    if path := getattr(tz, "_filename", None):  # dateutil keeps only the file's path
        return str(path).rpartition("zoneinfo/")[2]
    offset = tz.utcoffset(None) if isinstance(tz, tzinfo) else None
    if offset is None:
        raise InputError(f"The time zone {tz!r} has no name. Give one such as 'America/New_York'.")
    return str(timezone(offset))


def fixed_offset(name: str) -> timezone | None:
    """Read an offset such as ``+0530`` or ``UTC-3``. A plus is east of Greenwich."""
    if not (match := _OFFSET.fullmatch(name)):
        return None
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    return timezone(offset if match[1] == "+" else -offset)


def _respelled(name: str) -> str:
    return _known_names().get(name.lower().replace(" ", "_")) or str(fixed_offset(name) or name)


@cache
def _known_names() -> dict[str, str]:
    # zoneinfo.available_timezones lists the same, but opens every zone's file to do so.
    names = files("tzdata").joinpath("zones").read_text("ascii").split()
    return {name.lower(): name for name in names} | {"z": "UTC"}
