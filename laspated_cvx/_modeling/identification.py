"""Telling when something other than the data decides a covariate model's coefficients."""

import numpy as np

from laspated_cvx._base.arrays import DIMS, compact
from laspated_cvx._base.errors import InfeasibleError, InputError, listed, warn
from laspated_cvx._base.labels import entry_name, spread
from laspated_cvx._base.options import option
from laspated_cvx._counts import arrays_of
from laspated_cvx._counts.covariates import coefficient_sets
from laspated_cvx._modeling.variables import Coefficients
from laspated_cvx._results import Fit, findings_of

# Covariates of unit length are collinear if a unit combination has a square below this.
_COLLINEAR = 1e-9
_NOTICEABLE = 0.01


def check_covariates(beta: Coefficients, floor: float) -> None:
    """Name the zones whose covariates are all zero, and the covariates that are collinear."""
    data, cells, names = beta._data, beta._cells, beta._labels.indexes["covariate"]
    x = spread(beta._covariates, (*DIMS, "covariate"))
    blank = ~x.any(axis=-1)
    if blank.any() and (stuck := blank & ((arrays_of(data).arrivals > 0) | (floor > 0))).any():
        zones = cells["zone"].values[stuck.any(axis=(0, 2))]
        raise InfeasibleError(
            f"All covariates are zero in the zones {listed(zones)}, so no coefficients give them "
            "a positive rate. Add a covariate that is positive everywhere, such as the area, or "
            "leave those zones out."
        )
    size = np.abs(x).max(axis=(0, 1, 2))
    x = x / np.where(size > 0, size, 1.0)
    observed = x * (arrays_of(data).exposure > 0)[..., None]
    sets = compact(coefficient_sets(beta._labels, cells))
    # Cells that share their coefficients across zones are added up over those first.
    kept = "czt" if sets.shape[1] > 1 else "ct"
    observed = np.broadcast_to(observed, (len(observed), cells.shape[1], *observed.shape[2:]))
    gram = np.einsum(f"cztj,cztk->{kept}jk", observed, observed)
    gram = gram if sets.shape[1] > 1 else gram[:, None]
    if gram.shape[:3] == (1, 1, 1):
        gram = gram[0, 0]
    else:
        sets = np.broadcast_to(sets, np.broadcast_shapes(sets.shape, gram.shape[:3]))
        gram, by_cell = np.zeros((sets.max() + 1, len(names), len(names))), gram
        np.add.at(gram, sets, by_cell)
    # A covariate that is zero throughout a set is harmless: its coefficient changes nothing.
    length = np.sqrt(np.einsum("bii->bi", gram))
    absent = length == 0
    length[absent] = 1
    gram = gram / length[:, :, None] / length[:, None, :] + absent[:, None] * np.eye(len(names))
    squares, combinations = np.linalg.eigh(gram)
    if squares[worst := squares[:, 0].argmin(), 0] < _COLLINEAR:
        involved = names[np.abs(combinations[worst, :, 0]) > 1e-3]
        labels = beta._labels.isel(covariate=0, drop=True)
        where = f" at {entry_name(labels, int(worst))}" if len(gram) > 1 else ""
        raise InputError(
            f"The covariates {listed(involved, 20)} are collinear over the observed zones{where}, "
            "so their coefficients are not determined. Drop one of them, or share the "
            "coefficients more widely with by=."
        )


def check_floor(floor: float, fit: Fit) -> None:
    """Warn if a zone with tiny covariates can only reach the floor by lifting all the others."""
    events = arrays_of(fit.data).arrivals.sum()
    events += fit.data.unlocated.to_numpy().sum() * findings_of(fit).partial
    if (
        not events
        or np.sum(findings_of(fit).rates * arrays_of(fit.data).exposure)
        <= (1 + _NOTICEABLE) * events
    ):
        return
    # The loss is homogeneous, so the floor times its duals is the number of events that it adds.
    added = floor * fit.duals["floor"].sum(["type", "time"])
    if (share := float(added.sum() / events)) > _NOTICEABLE:
        zone = added["zone"].values[added.values.argmax()]
        warn(
            f"The floor raises the fitted total by {share:.1%}, most of all through the zone "
            f"{listed([zone])}, whose covariates are near zero. Lower {option('floor')}."
        )
