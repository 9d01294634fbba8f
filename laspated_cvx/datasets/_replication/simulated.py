"""The experiments on Examples 1 to 4."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from laspated_cvx._base.arrays import Bools, Floats
from laspated_cvx._base.errors import ConvergenceWarning
from laspated_cvx._counts import Counts
from laspated_cvx._modeling import Model, covariate_model, regularized_model, solve_path
from laspated_cvx._results import Fit
from laspated_cvx._selection.validation import cross_validate
from laspated_cvx.datasets._examples import SLOTS, Example, example
from laspated_cvx.datasets._replication import printed

SIZES = (1, 10, 50, 500)
# For each estimator, the number of time groups and whether neighbours are smoothed too.
ESTIMATORS = {"Reg 1": (4, True), "Reg 2": (4, False), "Reg 3": (2, True), "Reg 4": (2, False)}
# Values of w·N: the penalty grows as N² and the likelihood as N, so one list serves every N.
WEIGHTS = np.r_[0, np.logspace(-6, 3, 37)]
_FLOOR = 1e-3
_COVARIATE_SIZES = ((52, 0), (520, 0), (780, 0), (51, 1), (510, 10), (765, 15))

# The authors' script tries these values of w·N, and its Example 4 has 4 slots for each holiday.
_SCRIPT_WEIGHTS = np.r_[np.linspace(0, 2, 11), 50, 100]
_SCRIPT_SLOTS = SLOTS + 8 * 4


@dataclass(frozen=True)
class Sweep:
    """Example 1 or 2 at one sample size: errors by weight, and Reg 3 as cross-validated."""

    example: Example
    size: int
    errors: pd.DataFrame
    chosen: Fit
    chosen_weight: float


def estimator(name: str, data: Counts, weight: float) -> Model:
    """State one of `ESTIMATORS`, with one weight for both of its penalties."""
    groups, neighbours = ESTIMATORS[name]
    return regularized_model(
        data,
        zone_weight=weight if neighbours else 0,
        time_groups=np.arange(SLOTS) % groups,
        group_weight=weight,
        floor=_FLOOR,
    )


def errors_by_weight(case: Example, weights: Floats) -> pd.DataFrame:
    """Return the error at the optimum, with a row per weight and a column per estimator."""
    paths = {name: solve_path(partial(estimator, name, case.data), weights) for name in ESTIMATORS}
    return pd.DataFrame({name: map(case.error, fits) for name, fits in paths.items()}, weights)


def sweep(number: int, size: int) -> Sweep:
    """Run the four estimators over all weights, and cross-validate Reg 3."""
    case, weights = example(number, observations=size), WEIGHTS / size
    chosen = cross_validate(partial(estimator, "Reg 3"), case.data, weights, progress=False)
    return Sweep(case, size, errors_by_weight(case, weights), chosen.fit, chosen.best)


def best_errors(sweeps: list[Sweep]) -> pd.DataFrame:
    """Return the paper's Table 1, with a row per sample size and estimator."""
    rows = []
    for each in sweeps:
        case, errors = each.example, each.errors
        as_written = cross_validate(
            partial(estimator, "Reg 3"),
            case.data,
            errors.index,
            train_on="one",
            rescale=False,
            progress=False,
        )
        results = {name: (errors[name].min(), errors[name].idxmin()) for name in ESTIMATORS} | {
            "CV": (case.error(as_written.fit), as_written.best),
            "CV default": (case.error(each.chosen), each.chosen_weight),
            "Emp": (errors.iloc[0, 0], 0),
        }
        rows += [(each.size, name, *result) for name, result in results.items()]
    table = pd.DataFrame(rows, columns=["observations", "estimator", "error", "weight"])
    return printed.beside_table_1(table) if case.number == 1 else table


def early_stop_errors(sweeps: list[Sweep]) -> pd.DataFrame:
    """Return Table 1 on the authors' weights, at the optimum and after their 30 iterations."""
    rows = []
    for each in sweeps:
        case, weights = each.example, _SCRIPT_WEIGHTS / each.size
        for name, exact in errors_by_weight(case, weights).items():
            fits = [_stopped_early(estimator(name, case.data, weight)) for weight in weights]
            errors = [case.error(fit) for fit in fits]
            best = np.argmin(errors)
            rows.append(
                {
                    "observations": each.size,
                    "estimator": name,
                    "exact_error": exact.min(),
                    "exact_weight": exact.idxmin(),
                    "early_error": errors[best],
                    "early_weight": weights[best],
                    "early_relative_gap": fits[best].certificate.relative_gap,
                }
            )
    return printed.beside_table_1(pd.DataFrame(rows))


def _stopped_early(model: Model) -> Fit:
    start = np.full(model.data.arrivals.shape, _FLOOR)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.solve(
            "projected_gradient",
            variant="feasible",
            start=start,
            step=2,
            stop="iterations",
            max_iter=30,
        )


def covariate_errors() -> pd.DataFrame:
    """Return the paper's Table 2, with a row per sample size and estimator."""
    rows = []
    for ordinary, holiday in _COVARIATE_SIZES:
        sizes = (ordinary, holiday) if holiday else ordinary
        case = example(4 if holiday else 3, observations=sizes)
        for name, (rates, weight) in _covariate_estimates(case, WEIGHTS / ordinary).items():
            relative = abs(rates - case.truth) / case.truth
            rows.append(
                {
                    "observations": ordinary,
                    "holiday_observations": holiday,
                    "estimator": name,
                    "weight": weight,
                    "error": case.error(rates),
                    "error_first_60_slots": float(relative[..., :_SCRIPT_SLOTS].mean()),
                }
            )
    return printed.beside_table_2(pd.DataFrame(rows))


def _covariate_estimates(case: Example, weights: Floats) -> dict[str, tuple[xr.DataArray, float]]:
    """Return each estimator's rates at its best weight, and that weight."""
    data, slots = case.data, case.truth["time"].to_numpy()
    groups = slots % 2 + 2 * (slots >= SLOTS)
    colours = case.truth["colour"].to_numpy()[data.edges]
    same_colour = colours[:, 0] == colours[:, 1]

    def model(pairs: Bools | int, weight: float) -> Model:
        return regularized_model(
            data, zone_weight=weight * pairs, time_groups=groups, group_weight=weight
        )

    found = {"Cov": (covariate_model(data).solve().intensity, np.nan)}
    tied: dict[str, Bools | int] = {"No Cov 1": 0, "No Cov 2": same_colour, "No Cov 3": 1}
    for name, pairs in tied.items():
        fits = solve_path(partial(model, pairs), weights)
        best = np.argmin([case.error(fit) for fit in fits])
        found[name] = fits[best].intensity, weights[best]
    return found | {"Emp": (data.arrivals / data.exposure, 0)}
