"""What a report calls things, and how it writes numbers."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np

from laspated_cvx._base.errors import InputError, listed
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.type_labels import spelling, zone_positions
from laspated_cvx._space import ends_of, is_paired


@dataclass(frozen=True)
class Wording:
    """The user's words."""

    title: str | None = None
    events: str = "events"
    zone: str = "zone"
    names: Mapping[Hashable, str] = field(default_factory=dict)

    @property
    def heading(self) -> str:
        """The title, or else one that names the events."""
        return self.title or f"Forecast of {self.events}"

    def nouns(self, data: Counts) -> tuple[str, str]:
        """Return the words for one zone and for several."""
        one = "route" if is_paired(data.zones) else self.zone
        if not one.isascii() or one.endswith("s"):
            return one, one
        takes_ies = one.endswith("y") and one[-2:-1] not in "aeiou"
        return one, one[:-1] + "ies" if takes_ies else one + "s"

    def zone_names(self, data: Counts) -> list[str]:
        """Name every zone. A mere number follows the noun, as in "District 2"."""
        labels = layout_of(data).labels[1] if data.zones is None else ends_of(data.zones).labels
        noun = self.zone[:1].upper() + self.zone[1:]
        found = [f"{noun} {each}" if each.isdecimal() else each for each in map(spelling, labels)]
        if not hasattr(self.names, "items"):
            raise InputError(f"names must map labels to names, not be {type(self.names).__name__}.")
        given = dict(self.names.items())
        places = zone_positions(labels, given)
        if given and (places < 0).all():
            raise InputError(
                f"The names are for {listed(given)}, but the zones are {listed(labels)}."
            )
        for place, name in zip(places, given.values(), strict=True):
            if place >= 0:
                found[place] = str(name)
        return [f"{a} → {b}" for a in found for b in found] if is_paired(data.zones) else found


def number(value: float) -> str:
    """Write a count: whole, unless it is an expectation under ten."""
    if not np.isfinite(value):
        return "no limit" if value > 0 else "–"
    if 0 < value < 0.05:
        return "under 0.1"
    return f"{value:,.0f}" if value >= 9.95 or value == round(value) else f"{value:.1f}"


def percent(share: float) -> str:
    """Write the size of a share, with a decimal only if it is small."""
    if not np.isfinite(share):
        return "–"
    if 0 < abs(share) < 0.0005:
        return "under 0.1%"
    if 0.995 <= abs(share) < 1:
        return f"{min(abs(share), 0.999):.1%}"
    return f"{abs(share):,.0%}" if abs(share) >= 0.0995 or share == 0 else f"{abs(share):.1%}"


def change(factor: float) -> str:
    """Write a factor as a rise or a fall."""
    if not np.isfinite(factor):
        return "no limit" if factor > 0 else "–"
    steps = round(100 * (factor - 1))
    return f"{'+' if steps > 0 else '−' if steps else ''}{abs(steps):,}%"
