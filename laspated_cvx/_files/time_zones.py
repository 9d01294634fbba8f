"""The names under which time zones are saved."""

from datetime import timezone, tzinfo
from typing import Any

from laspated_cvx._base.errors import InputError


def zone_name(tz: Any) -> str | None:
    """Name a time zone of any library, so that it can be saved and looked up again."""
    if tz is None or isinstance(tz, str):
        return tz
    if name := getattr(tz, "key", None) or getattr(tz, "zone", None):
        return str(name)
    if path := getattr(tz, "_filename", None):  # dateutil keeps only the file's path
        return str(path).rpartition("zoneinfo/")[2]
    offset = tz.utcoffset(None) if isinstance(tz, tzinfo) else None
    if offset is None:
        raise InputError(f"The time zone {tz!r} has no name. Give one such as 'America/New_York'.")
    return str(timezone(offset))
