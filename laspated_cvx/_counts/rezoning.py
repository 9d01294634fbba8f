"""Moving amounts from one zoning to another, in proportion to area."""

from typing import TYPE_CHECKING

import numpy as np

from laspated_cvx._base.arrays import Amounts, Floats
from laspated_cvx._base.errors import InputError, check_choice, listed, warn
from laspated_cvx._counts.layout import check_cells
from laspated_cvx._space import Zones, geometry_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_SLIVER = 1e-9
_NOTICEABLE = 0.01


class Rezoning:
    """The overlap of two zonings. Its methods take arrays over (type, zone, time)."""

    def __init__(self, old: Zones | None, new: Zones) -> None:
        if old is None:
            raise InputError("These counts have no zones, only positions, so they cannot be moved.")
        if not isinstance(new, Zones):
            raise InputError(f"zones must be Zones, not {type(new).__name__}.")
        self._old, self._new = old, new
        self._shares = geometry_of(old).shares(geometry_of(new))
        self._shares.data[self._shares.data < _SLIVER] = 0
        self._shares.eliminate_zeros()

    def move(self, amounts: Amounts, outside: str = "keep") -> Floats:
        """Share counts or rates by area. `outside` is as in `Counts.rezone`."""
        check_choice("outside", outside, ("keep", "drop"))
        check_cells(amounts.shape[0], len(self._new), amounts.shape[2])
        if outside == "drop":
            return _apply(self._shares, amounts)
        covered, held = self._shares.sum(axis=1), amounts.sum(axis=(0, 2))
        if (stranded := (covered == 0) & (held > 0)).any():
            raise InputError(
                f"The zones {listed(self._old.labels[stranded])} overlap none of the new zones, so "
                "the total cannot be kept. Give outside='drop' to leave out what lies outside."
            )
        if (beyond := held @ (1 - covered)) > _NOTICEABLE * held.sum():
            warn(
                f"By area, {beyond / held.sum():.1%} of the total lies outside the new zones. It "
                "was moved into them to keep the total; give outside='drop' to leave it out."
            )
        shares = self._shares.copy()
        shares.data /= np.repeat(covered, np.diff(shares.indptr))
        return _apply(shares, amounts)

    def average(self, values: Floats) -> Floats:
        """Average exposure or observations by area. A new zone that overlaps no old one has 0."""
        common = self._shares.multiply(self._old.area.to_numpy()[:, None]).tocsr()
        area = common.sum(axis=0)
        if values.shape[1] == 1:
            return values if area.all() else values * (area > 0)[:, None]
        return _apply(common, values) / np.where(area > 0, area, 1)[:, None]


def _apply(weights: "csr_array", values: Amounts) -> Floats:
    return np.stack([weights.T @ table for table in values])
