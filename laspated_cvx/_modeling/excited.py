"""The likelihood of rates that earlier events raise, stated at the events alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy
import xarray as xr

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._base.errors import InfeasibleError
from laspated_cvx._base.labels import entry_name, filled
from laspated_cvx._base.memory import check_memory
from laspated_cvx._convex.affine import Affine, Block
from laspated_cvx._convex.operators import Matrix
from laspated_cvx._counts import Counts, arrays_of, layout_of
from laspated_cvx._inference.excitation import PARTS, Bands, Baseline, Excitation, Past
from laspated_cvx._modeling.expression import Expression, Unknown, together
from laspated_cvx._modeling.frames import Frame
from laspated_cvx._modeling.variables import Variable

# For each cell, its rate; for each covariate of a cell with events, its copies.
_BYTES_PER_CELL, _BYTES_PER_ENTRY = 8, 40


class ByLag(Unknown):
    """The events that one event triggers, over (type, lag). A lag is a band's end, in hours."""

    _is_effect = True

    def __init__(self, data: Counts, lags: Floats, name: str) -> None:
        cells = layout_of(data).cells
        labels = cells.isel(zone=0, time=0, drop=True).expand_dims(lag=lags, axis=-1)
        super().__init__(data, Frame(labels, cells), name)
        self._is_named = True


@dataclass(frozen=True, eq=False)
class Excited:
    """The rates μ b + Σ α own + Σ γ neighbours on counts by date. `variables` are μ, α and γ."""

    data: Counts
    past: Past
    baseline: Baseline
    variables: tuple[Unknown, Unknown, Unknown]

    @classmethod
    def of(cls, data: Counts, lags: Floats, baseline: Baseline, by_zone: bool) -> Excited:
        """Make the variables."""
        background = Variable(data, ("type", "zone") if by_zone else "type", name=PARTS[0])
        own, neighbours = (ByLag(data, lags, name) for name in PARTS[1:])
        return cls(data, Past.of(data), baseline, (background, own, neighbours))

    def at(self, values: Mapping[Block, Floats]) -> Excitation:
        """Give the variables their values."""
        found = (filled(each._labels, values[each._block]) for each in self.variables)
        return Excitation(self.data, self.past, self.baseline, *found)

    def design(self) -> tuple[Expression, Floats, Floats, list[xr.DataArray]]:
        """Return λ, E and M at the cells with events, and each variable's factor in Σ E λ."""
        layout, past = layout_of(self.data), self.past
        bands = Bands(self.variables[1]._labels["lag"].values, layout)
        entries = past.events.nnz * (1 + 2 * len(bands.lags))
        check_memory(
            f"A self-exciting model of {layout.cells.size:,} cells",
            _BYTES_PER_CELL * layout.cells.size + _BYTES_PER_ENTRY * entries,
            "Use fewer types or lags, larger zones or longer slots.",
        )
        base, places = self.baseline.on(self.data, layout)
        exposure = arrays_of(self.data).exposure
        exposure = np.broadcast_to(exposure, (*exposure.shape[:2], layout.shape[2]))
        row, time = past.events.tocoo().coords
        cell = (*np.divmod(row, layout.shape[1]), time)
        columns = [base[*cell[:2], places[time]][:, None], *bands.at_events(past)]
        if len(stuck := np.flatnonzero(~np.any([each.any(axis=1) for each in columns], axis=0))):
            first = np.ravel_multi_index([each[stuck[0]] for each in cell], layout.shape)
            raise InfeasibleError(
                f"The baseline is zero in {len(stuck):,} cells with events that no earlier event "
                f"can have triggered, such as {entry_name(layout.cells, int(first))}."
            )
        adder = scipy.sparse.csr_array(
            (np.ones(len(places)), (places, np.arange(len(places)))), (base.shape[2], len(places))
        )
        hours = np.broadcast_to([each @ adder.T for each in exposure], base.shape)
        by_zone, usual = "zone" in self.variables[0].dims, np.einsum("czt,czt->cz", hours, base)
        totals = [usual if by_zone else usual.sum(axis=1), *bands.totals(past, exposure)]
        owners = row if by_zone else cell[0], cell[0], cell[0]
        parts = [
            (each._block, _by_owner(x, owner, each._block.size))
            for each, x, owner in zip(self.variables, columns, owners, strict=True)
        ]
        labels = xr.DataArray(np.broadcast_to(np.int8(0), len(row)), dims="cell")
        unknowns = together(each._unknowns for each in self.variables)
        rate = Expression(
            unknowns, Affine((len(row),), tuple(parts)), Frame(labels, layout.cells), "λ"
        )
        factors = [filled(v._labels, each) for v, each in zip(self.variables, totals, strict=True)]
        return rate, np.broadcast_to(exposure, layout.shape)[cell], past.events.data, factors


def _by_owner(covariates: Floats, owner: Ints, inputs: int) -> Matrix:
    """Return the map in which each row's covariates meet the coefficients of its type or zone."""
    rows, width = covariates.shape
    index = scipy.sparse.get_index_dtype(maxval=max(covariates.size, inputs))
    columns = owner.astype(index)[:, None] * width + np.arange(width, dtype=index)
    entries = covariates.ravel(), columns.ravel(), np.arange(rows + 1, dtype=index) * width
    return Matrix((rows,), scipy.sparse.csr_array(entries, (rows, inputs)))
