"""Reading stamps by a user's `strptime` pattern, without the misreadings that it allows."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from laspated_cvx._base.arrays import Ints
from laspated_cvx._base.errors import InputError
from laspated_cvx._counts.event_stamps import split_stamps
from laspated_cvx._time.clock import NOT_A_TIME, to_axis

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


@dataclass(frozen=True)
class Pattern:
    """A pattern, and the UTC offset that it spells out, such as the Z of ``%H:%M:%SZ``."""

    text: str
    has_offset: bool
    offset: int

    @classmethod
    def of(cls, text: str, zone_names: Mapping[str, int]) -> Self:
        """Check a pattern. `zone_names` is as for `split_stamps`."""
        _parse(pa.array(["0"]), text)
        fields = set(re.findall("%(.)", text))
        if not fields & set("YyGcxFDs"):
            raise InputError(
                f"time_format {text!r} has no year, so weekdays would be those of 1900. Add a "
                "column with the date or the year to time=, and %Y to the pattern."
            )
        if ("d" in fields and not fields & set("mbB")) or re.search("%[HI].?%m", text):
            raise InputError(f"In time_format {text!r}, the month must be %m and the minute %M.")
        # strptime passes over PM beside %H, and reads the 12 of a lone %I as midnight.
        text = text.replace("%H", "%I") if "p" in fields else text.replace("%I", "%H")
        if fields & set("zZ"):
            return cls(text, True, 0)
        after_clock = ["", *re.findall(r"%[HIMSfp](?:[.:,]\d+)*([^%]*)", text)][-1].strip(" ,")
        literal = split_stamps(pa.array([f"2000-01-01 00:00 {after_clock}"]), zone_names)
        return cls(text, bool(literal.has_offset[0]), int(literal.offset[0]))

    @property
    def order(self) -> str | None:
        """The order of day, month and year, if it is a usual one."""
        letters = re.findall("%([dmyY])", re.sub("%[bB]", "%m", self.text))
        return _ORDERS.get("".join(letters).lower())

    def read(self, text: pa.Array) -> Ints:
        """Return microseconds, in UTC if the pattern has an offset, or NOT_A_TIME."""
        values, valid = to_axis(_parse(text, self.text))
        return np.where(valid, values - self.offset, NOT_A_TIME)


def _parse(text: pa.Array, pattern: str) -> pd.Series:
    try:
        return pd.to_datetime(text.to_pandas(), format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"time_format {pattern!r} is not a pattern: {error}") from error
