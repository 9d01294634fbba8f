"""A loss and its constraints."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from laspated_cvx._algebra.expression import Constraint, Expression, check_same_variable
from laspated_cvx._algebra.labels import entry_name, filled
from laspated_cvx._algebra.term import Term, cvxpy_text, is_cvxpy
from laspated_cvx._algebra.variables import Coefficients
from laspated_cvx._base.arrays import Floats
from laspated_cvx._base.errors import (
    ConvergenceWarning,
    InfeasibleError,
    InputError,
    SolverError,
    warn,
)
from laspated_cvx._base.summary import Summarised
from laspated_cvx._counts import Counts
from laspated_cvx._models.certificate import Certificate
from laspated_cvx._models.fit import Fit
from laspated_cvx._models.options import check_settings, checked_workers
from laspated_cvx._primitives.problem import Foreign, Problem
from laspated_cvx._solvers.outcome import Outcome, Settings


class Model(Summarised):
    """Minimise a loss subject to constraints.

    Parameters
    ----------
    loss : Term
        A sum of terms in one `Intensity` or `Coefficients`.
    constraints : sequence or mapping
        Comparisons of expressions, or ``{name: comparison}``. DCP constraints of CVXPY on
        `Expression.to_cvxpy` may be among them.
    """

    # A recipe's own check of its fits, which may warn.
    _review: Callable[[Fit], None] | None = None

    def __init__(self, loss: Term, constraints: Any = ()) -> None:
        if not isinstance(loss, Term):
            raise InputError(f"The loss must be a sum of terms, not {type(loss).__name__}.")
        self._loss, self._root = loss, loss._root
        self._constraints = _checked_constraints(constraints, loss)
        self._labelled = [each for each in self._constraints if isinstance(each, Constraint)]
        terms = loss._foreign()
        others = tuple(each for each in self._constraints if not isinstance(each, Constraint))
        self._problem = Problem(
            self._root.shape,
            loss._primitives(),
            tuple(each._rows for each in self._labelled),
            Foreign(self._root._cvxpy, terms, others) if terms or others else None,
        )
        for variable in self._problem.foreign.other_variables() if self._problem.foreign else ():
            check_same_variable(self._root, getattr(variable, "laspated_owner", self._root))

    @property
    def variable(self) -> Any:
        """The `Intensity` or `Coefficients` that the model is stated in."""
        return self._root

    @property
    def loss(self) -> Term:
        """The objective. With `variable` and `constraints`, it lets you extend a model."""
        return self._loss

    @property
    def constraints(self) -> list[Any]:
        """The constraints."""
        return list(self._constraints)

    @property
    def data(self) -> Counts:
        """The counts that the variable was made for."""
        return self._root._data

    def to_cvxpy(self) -> Any:
        """Return a plain `cvxpy.Problem` with the same objective value, unscaled.

        Its variable is flat, in C order. With a baseline, that variable is the ratio.
        """
        return self._problem.to_cvxpy(self._root._cvxpy)

    def solve(
        self,
        solver: str = "auto",
        *,
        tol: float = 1e-8,
        abs_tol: float = 0.0,
        max_iter: int | None = None,
        start: Any = None,
        variant: str = "scaled",
        bound: str = "tight",
        stop: str = "gap",
        sigma: float = 0.5,
        step: float = 1.0,
        threads: int | None = None,
        client: Any = None,
        progress: bool = True,
    ) -> Fit:
        """Minimise the loss, and prove how near the result is to the optimum.

        Parameters
        ----------
        solver : {"auto", "projected_gradient", "clarabel", "scs"}
            ``"auto"`` takes the built-in solver, or Clarabel if the model has CVXPY parts.
        tol, abs_tol : float
            Stop when gap ≤ tol × max(1, |upper|), or when gap ≤ abs_tol.
        max_iter : int, optional
            A solve that ends before its gap closes returns its best point, with
            ``converged=False`` and a `ConvergenceWarning`.
        start : Fit, DataArray or array, optional
            Rates or coefficients for the built-in solver to start from.
        variant : {"scaled", "feasible", "boundary"}
            Steps scaled by curvature, or the paper's Armijo search along a feasible direction
            or along the boundary.
        bound : {"tight", "linear", "cutting_plane"}
            The lower bound.
        stop : {"gap", "objective", "iterations"}
            For the paper's methods: stop on the gap, when an iteration lowers the objective by
            no more than the tolerance, or only after ``max_iter`` iterations.
        sigma, step : float
            For the paper's methods: σ of the Armijo test, and the first step Δ.
        threads : int, optional
            Default: one per core. The result does not depend on it.
        client : dask.distributed.Client, optional
            Spread the independent blocks over its workers.
        progress : bool
            Show a bar, in a terminal or a notebook, once a solve has taken two seconds.
        """
        workers = checked_workers(threads, client, progress)
        settings = Settings(
            tol, abs_tol, max_iter, variant, bound, stop, sigma, step, False, workers
        )
        fit = self._solve(solver, settings, self._start(start))
        self._warn(fit, settings)
        return fit

    def objective(self, values: Any) -> float:
        """Return the loss at rates (events per hour) or coefficients, feasible or not."""
        from laspated_cvx._solvers.solve import objective

        return objective(self._problem, self._point(values))

    def certify(
        self, values: Any, *, bound: str = "tight", refine: bool = True, repair: bool = False
    ) -> Certificate:
        """Prove how near to optimal some rates or coefficients are, wherever they came from.

        Parameters
        ----------
        values : DataArray, array or Fit
            Rates in events per hour, or the coefficients of a covariate model.
        bound : {"tight", "linear", "cutting_plane"}
            The lower bound.
        refine : bool
            Also take the bound from a solve that starts at the values, so that the gap is close
            to their true distance from the optimum. Otherwise only the values themselves are used.
        repair : bool
            Certify the nearest feasible point if the values are infeasible.

        Raises
        ------
        InfeasibleError
            If the values break a constraint. The message names it and the worst entry.
        """
        from laspated_cvx._solvers import solve

        settings = Settings(bound=bound, workers=checked_workers(None, None, False))
        check_settings(settings, "auto")
        point = self._point(values)
        if repair and self._problem.foreign is not None:
            raise InputError("repair=True cannot move values into a model's CVXPY constraints.")
        if repair:
            point = solve.repair(self._problem, settings, point)
        elif isinstance(self._root, Coefficients) and self._root._are_rates(values):
            # Coefficients recovered from rates miss their limits by rounding.
            repaired, rates = solve.repair(self._problem, settings, point), self._root.rate._map
            if np.allclose(rates(repaired), rates(point), 1e-9, 1e-11 * rates(point).max()):
                point = repaired
        self._check_feasible(point)
        return _certificate(solve.certify(self._problem, settings, point, refine), bound)

    def _solve(self, solver: str, settings: Settings, start: Floats | None) -> Fit:
        from laspated_cvx._solvers.solve import BUILT_IN, solve

        check_settings(settings, solver)
        if solver == "auto":
            conic = self._problem.foreign is not None and settings.variant == "scaled"
            solver = "clarabel" if conic else BUILT_IN
        return self._fit(solve(self._problem, solver, settings, start), solver, settings)

    def _fit(self, outcome: Outcome, solver: str, settings: Settings) -> Fit:
        if not np.isfinite(outcome.upper):
            raise SolverError("The objective overflowed. Are the weights or the counts too large?")
        root, point = self._root, outcome.point[: self._problem.size]
        coefficients = isinstance(root, Coefficients)
        rates = root._rate._map(point)
        return Fit(
            data=self.data,
            certificate=_certificate(outcome, settings.bound),
            converged=settings.accepts(outcome.upper, outcome.lower),
            solver=solver,
            method=outcome.method,
            model=self,
            _rates=np.maximum(rates, 0) if coefficients else rates,
            _coefficients=filled(root._labels, point, "coefficients") if coefficients else None,
            _covariates=getattr(root, "_covariates", None),
            _history=outcome.bounds,
            _formula=self._summary()[1],
            _outcome=outcome,
        )

    def _start(self, start: Any) -> Floats | None:
        try:
            return None if start is None else self._point(start, False)
        except InputError as error:
            wanted = f"a Fit, or values over {dict(self._root._labels.sizes)}"
            raise InputError(f"start must be {wanted}. {error}") from None

    def _warn(self, fit: Fit, settings: Settings, when: str = "") -> None:
        if not fit.converged:
            proof = fit.certificate
            limited = settings.max_iter is not None
            advice = "Raise max_iter." if limited else "Try another solver or tol."
            warn(
                f"{when}{fit.solver} ended with a relative gap of {proof.relative_gap:.2g}, above "
                f"tol={settings.tol:g}. The fit is its best feasible point. {proof.note or advice}",
                ConvergenceWarning,
            )
        elif self._review is not None:
            self._review(fit)

    def _point(self, values: Any, exactly: bool = True) -> Floats:
        if isinstance(values, Fit):
            own = isinstance(self._root, Coefficients) and values.coefficients is not None
            same_cells = values.data._layout is self.data._layout
            values = (
                values.coefficients if own else values._rates if same_cells else values.intensity
            )
        return self._root._point(values, exactly)

    def _check_feasible(self, point: Floats) -> None:
        from laspated_cvx._solvers.foreign import foreign_value
        from laspated_cvx._solvers.report import breaches

        labels = [each._labels for each in self._labelled]
        for k, name, count, worst, excess in breaches(self._problem, point):
            cells = labels[k] if k < len(labels) else self.data.arrivals
            where = f", at worst by {excess:.3g} at {entry_name(cells, worst)}".removesuffix(" at ")
            raise InfeasibleError(
                f"These values are infeasible: they break {name!r} in {count:,} of {cells.size:,} "
                f"entries{where}. repair=True certifies the nearest feasible point."
            )
        foreign = self._problem.foreign
        if foreign is not None and (broken := foreign_value(foreign, point)[1]):
            raise InfeasibleError(f"These values are infeasible: they break {broken}.")

    def _duals(self, outcome: Outcome, converged: bool) -> dict[str, xr.DataArray]:
        from laspated_cvx._solvers.duals import duals

        found = zip(self._labelled, duals(self._problem, outcome, converged), strict=False)
        return {each.name: filled(each._labels, values, "dual") for each, values in found}

    def _identified(self) -> np.ndarray:
        from laspated_cvx._solvers.report import informed

        rate: Expression = self._root._rate
        uninformed = ~informed(self._problem)
        return (abs(rate._map.to_sparse()) @ uninformed == 0).reshape(rate.shape)

    def _summary(self) -> tuple[str, dict[str, str]]:
        texts = [
            c._formula() if isinstance(c, Constraint) else cvxpy_text(c) for c in self._constraints
        ]
        rows = {"minimise": self._loss._formula()}
        if texts:
            rows["subject to"] = "\n".join(texts)
        if np.any(self._root._map.scale != 1):
            rows["where"] = "r = λ / baseline"
        sizes = " × ".join(f"{size:,}" for size in self._root.shape)
        dims = ", ".join(map(str, self._root.dims))
        return "Model", rows | {"over": f"{self._root._text}: {sizes} ({dims})"}


def _certificate(outcome: Outcome, bound: str) -> Certificate:
    bound = bound if outcome.proved else "conic dual"
    return Certificate(upper=outcome.upper, lower=outcome.lower, bound=bound, note=outcome.note)


def _checked_constraints(given: Any, loss: Term) -> tuple[Any, ...]:
    if isinstance(given, Mapping):
        given = [c.named(name) if isinstance(c, Constraint) else c for name, c in given.items()]
    if not isinstance(given, Iterable):
        given = [given]
    checked: list[Any] = []
    names = set()
    for each in given:
        if isinstance(each, Constraint):
            check_same_variable(loss._root, each._root)
            if each.name in names and each.name != each._text:
                raise InputError(f"Two constraints are named {each.name!r}.")
            if each.name in names:
                each = each.named(f"{each.name} ({len(checked)})")
            names.add(each.name)
        elif not (is_cvxpy(each) and hasattr(each, "violation")):
            raise InputError(f"A constraint must be a comparison, not {type(each).__name__}.")
        elif not each.is_dcp():
            raise InputError(f"The CVXPY constraint {cvxpy_text(each)} is not convex (DCP).")
        checked.append(each)
    return tuple(checked)
