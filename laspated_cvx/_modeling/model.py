"""A loss and its constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from laspated_cvx._base.arrays import Floats, Seed
from laspated_cvx._base.errors import (
    ConvergenceWarning,
    InputError,
    SolverError,
    listed,
    warn,
)
from laspated_cvx._base.imports import collector_paused
from laspated_cvx._base.labels import entry_name, filled
from laspated_cvx._base.options import named, option
from laspated_cvx._base.summary import Summarised
from laspated_cvx._convex.affine import Block
from laspated_cvx._convex.problem import Foreign, Problem
from laspated_cvx._counts import Counts, layout_of
from laspated_cvx._counts.folds import Split, check_room
from laspated_cvx._modeling.excited import Excited
from laspated_cvx._modeling.exponential import Exponential, exponential
from laspated_cvx._modeling.expression import Constraint, Expression, Unknown, together
from laspated_cvx._modeling.frames import Frame
from laspated_cvx._modeling.options import (
    Bound,
    Solver,
    Stop,
    Variant,
    check_settings,
    checked_workers,
)
from laspated_cvx._modeling.oracle import Oracle
from laspated_cvx._modeling.points import Point, check_feasible, point_of, start_point
from laspated_cvx._modeling.solution import ModelSolution
from laspated_cvx._modeling.term import Term, cvxpy_text, is_cvxpy, number
from laspated_cvx._modeling.variables import Coefficients
from laspated_cvx._results import Certificate, Findings, Fit, new_fit, outcome_of
from laspated_cvx._solvers.outcome import BUILT_IN, Outcome, Settings

if TYPE_CHECKING:
    import cvxpy as cp
    from distributed import Client

AnyConstraint: TypeAlias = "Constraint | cp.Constraint"
Constraints: TypeAlias = "AnyConstraint | Iterable[AnyConstraint] | Mapping[str, AnyConstraint]"


# The least that a solve takes, for the rates alone.
_BYTES_PER_CELL = 8


class Model(Summarised):
    """Minimise a loss subject to constraints.

    Parameters
    ----------
    loss : Term
        A sum of terms, in any variables that were made from the same counts. With several, the
        fitted rates are those of its first `poisson` term.
    constraints : sequence or mapping
        Comparisons of expressions, or ``{name: comparison}``. DCP constraints of CVXPY on
        `Expression.to_cvxpy` may be among them.
    """

    # A recipe's own check of its fits, which may warn.
    _review: Callable[[Fit], None] | None = None

    def __init__(self, loss: Term, constraints: Constraints = ()) -> None:
        if not isinstance(loss, Term):
            raise InputError(f"The loss must be a sum of terms, not {type(loss).__name__}.")
        self._loss, self._constraints = loss, _checked_constraints(constraints)
        self._labelled = [each for each in self._constraints if isinstance(each, Constraint)]
        terms = loss._cvxpy_parts()
        others = tuple(each for each in self._constraints if not isinstance(each, Constraint))
        # A variable may enter through its CVXPY form alone.
        found = (each for part in (*terms, *others) for each in part.variables())
        owners = [each.laspated_owner for each in found if hasattr(each, "laspated_owner")]
        sides = [*(each._side for each in self._labelled), *owners]
        self._unknowns = together([loss._unknowns, *(each._unknowns for each in sides)])
        self._named, self._rate = _by_name(self._unknowns.values()), self._chosen_rate()
        self._state()

    def _state(self) -> None:
        """Write the loss, at its weights, and the constraints as a problem."""
        self._weights, terms = self._loss._weights(), self._loss._cvxpy_parts()
        others = tuple(each for each in self._constraints if not isinstance(each, Constraint))
        self._written = Problem(
            tuple(self._unknowns),
            self._loss._own_parts(),
            tuple(each._rows for each in self._labelled),
            Foreign(self._in_cvxpy(), terms, others) if terms or others else None,
        )
        self._recognition = None
        if terms or others:
            from laspated_cvx._modeling.recognition import Recognition

            self._recognition = Recognition(self._written)

    @property
    def variables(self) -> dict[str, Unknown]:
        """Every `Variable`, `Intensity` and `Coefficients` in the model, by name."""
        return dict(self._named)

    @property
    def variable(self) -> Unknown:
        """The variable that the model is stated in, if it has only one."""
        if len(self._named) > 1:
            raise InputError(
                f"This model has several variables, {listed(self._named, 12)}. See model.variables."
            )
        return next(iter(self._named.values()))

    @property
    def loss(self) -> Term:
        """The objective. With `variables` and `constraints`, it lets you extend a model."""
        return self._loss

    @property
    def weights(self) -> dict[str, float]:
        """The value of each `Weight`, by name."""
        return dict(self._weights)

    @property
    def constraints(self) -> list[AnyConstraint]:
        """The constraints."""
        return list(self._constraints)

    @property
    def data(self) -> Counts:
        """The counts that the variables were made for."""
        return next(iter(self._unknowns.values()))._data

    def to_cvxpy(self) -> cp.Problem:
        """Return a plain `cvxpy.Problem` with the same objective value, unscaled.

        Each of its variables is flat, in C order. With a baseline, an `Intensity` is the ratio.
        """
        return self._written.to_cvxpy(self._in_cvxpy())

    def solve(
        self,
        solver: Solver = "auto",
        *,
        weights: Mapping[str, float] | None = None,
        tol: float = 1e-8,
        abs_tol: float = 0.0,
        max_iter: int | None = None,
        start: Point | None = None,
        variant: Variant = "scaled",
        bound: Bound = "tight",
        stop: Stop = "gap",
        sigma: float = 0.5,
        step: float = 1.0,
        threads: int | None = None,
        client: Client | None = None,
        progress: bool = True,
    ) -> Fit:
        """Minimise the loss, and prove how near the result is to the optimum.

        Parameters
        ----------
        solver : {"auto", "projected_gradient", "clarabel", "scs"}
            ``"auto"`` takes the built-in solver, or Clarabel if the model has CVXPY parts other
            than squares, absolute values, linear terms and linear constraints.
        weights : mapping, optional
            Values for some of the model's `Weight`, by name. This model stays as it is, and
            ``fit.model`` has them.
        tol, abs_tol : float
            Stop when gap ≤ tol × max(1, |upper|), or when gap ≤ abs_tol.
        max_iter : int, optional
            A solve that ends before its gap closes returns its best point, with
            ``converged=False`` and a `ConvergenceWarning`.
        start : Fit, DataArray, array or mapping, optional
            Values for the built-in solver to start from, as in `certify`.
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
        model = self if weights is None else self._with_weights(weights)
        fit = model._solve(solver, settings, start_point(self, start), start)
        model._warn(fit, settings)
        return fit

    def tune(
        self,
        solver: Solver = "auto",
        *,
        folds: int | None = None,
        split: Split = "auto",
        seed: Seed = 0,
        tol: float = 1e-8,
        max_iter: int | None = None,
        threads: int | None = None,
        client: Client | None = None,
        progress: bool = True,
    ) -> Fit:
        """Choose every `Weight` by the likelihood of held-out counts, then fit all the counts.

        The score of rates λ is Σ (M log λ − E λ) over held-out arrivals M and exposure E. A fold
        has its own M and E in the `poisson` terms, and all else as it is in this model. The search
        follows the score's gradient in the log weights, from the weights' own values.

        Parameters
        ----------
        solver, tol, max_iter
            As in `solve`, for the final fit.
        folds : int, optional
            Default: five, or with ``split="auto"`` as many as there are periods, from three.
        split : {"auto", "periods", "blocks", "forward", "thinning"}
            As in `cross_validate`, but ``"auto"`` takes ``"blocks"`` if the counts allow it.
        seed : int or Generator
            For thinning.
        threads, client, progress
            As in `solve`. The folds are spread over the threads, or the client's workers.

        Returns
        -------
        Fit
            ``weights`` holds the choice. In ``choices``, ``"not needed"`` names the weights that
            run to zero, and ``"removed"`` those that run to infinity, which removes what their
            terms penalise.
        """
        from laspated_cvx._modeling.tuning import tuned_fit

        workers = checked_workers(threads, client, progress)
        check_settings(settings := Settings(tol, max_iter=max_iter, workers=workers), solver)
        check_foldable(self)
        return tuned_fit(self, solver, settings, split, folds, seed)[0]

    def objective(self, values: Point) -> float:
        """Return the loss at values as `certify` takes them, feasible or not."""
        from laspated_cvx._solvers.solve import objective

        return objective(self._problem, point_of(self, values))

    def certify(
        self, values: Point, *, bound: Bound = "tight", refine: bool = True, repair: bool = False
    ) -> Certificate:
        """Prove how near to optimal some values are, wherever they came from.

        Parameters
        ----------
        values : DataArray, array, Fit or mapping
            Rates in events per hour, or the coefficients of a covariate model. For several
            variables, ``{variable: values}``; a variable's name may stand for it. A flat array
            is a point as in `oracle`.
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
        point = point_of(self, values)
        if repair and self._problem.foreign is not None:
            raise InputError("repair=True cannot move values into a model's CVXPY constraints.")
        if repair:
            point = solve.repair(self._problem, settings, point)
        elif isinstance(sole := self._sole, Coefficients) and sole._are_rates(values):
            # Coefficients recovered from rates miss their limits by rounding.
            repaired, rates = solve.repair(self._problem, settings, point), self._rates
            if np.allclose(rates(repaired), rates(point), 1e-9, 1e-11 * rates(point).max()):
                point = repaired
        check_feasible(self, point)
        outcome = solve.certify(self._problem, settings, point, refine)
        return _certificate(outcome, bound, self._lack_of_optimum())

    def oracle(self, *, bound: Bound = "tight") -> Oracle:
        """Return the model as functions of a flat array, which also prove your method's gap.

        Parameters
        ----------
        bound : {"tight", "linear", "cutting_plane"}
            The lower bound. The last gathers its cuts from the points that are offered.
        """
        return Oracle(self, Settings(bound=bound, workers=checked_workers(None, None, False)))

    @property
    def _problem(self) -> Problem:
        """What solvers get: the problem as written, with CVXPY parts as our own if all are."""
        return self._written if self._recognition is None else self._recognition.problem()

    @property
    def _has_parameters(self) -> bool:
        return self._recognition is not None and bool(self._recognition.parameters)

    @property
    def _sole(self) -> Unknown | None:
        """The only variable, if it stands for the rates itself: an Intensity, or Coefficients."""
        first, *rest = self._unknowns.values()
        plain = not (rest or first._is_effect or isinstance(self._loss._rate(), Exponential))
        return first if plain else None

    def _with_weights(self, values: Mapping[str, float]) -> Model:
        if not isinstance(values, Mapping):
            raise InputError(f"weights must be {{name: value}}, not {type(values).__name__}.")
        if unknown := [name for name in values if name not in self._weights]:
            own = f"Its own are {listed(self._weights, 12)}" if self._weights else "It has none"
            raise InputError(f"This model has no Weight named {listed(unknown)}. {own}.")
        given = {k: number(v, f"The weight {k!r}", negative=False) for k, v in values.items()}
        model = copy(self)
        model._loss = self._loss._with_weights(self._weights | given)
        model._state()
        return model

    def _chosen_rate(self) -> Expression | Exponential | Excited:
        own = [each._rate for each in self._unknowns.values() if not each._is_effect]
        if self._sole is not None or ((rate := self._loss._rate()) is None and own):
            return own[0]
        if rate is None:
            raise InputError("A model of Variables needs a poisson term to give its rates.")
        if isinstance(rate, Excited):
            return rate
        linear = rate._log if isinstance(rate, Exponential) else rate
        self._check_linked(linear)
        cells = layout_of(self.data).cells
        linear = linear._spread(Frame(cells, cells), "The rates and the counts")
        return Exponential(linear, rate._text) if isinstance(rate, Exponential) else linear

    def _check_linked(self, rate: Expression) -> None:
        """Refuse a second Intensity or Coefficients that nothing ties to the rates."""
        maps = [each.map for each in self._loss._own_parts()]
        sets = [set(each.variables) for each in (*maps, *(c._side._map for c in self._labelled))]
        linked = set(rate._unknowns)
        for _ in self._unknowns:
            linked = linked.union(*(each for each in sets if each & linked))
        in_cvxpy = self._loss._cvxpy_parts() or len(self._labelled) < len(self._constraints)
        for block, each in self._unknowns.items():
            if not (block in linked or each._is_effect or in_cvxpy):
                raise InputError(
                    f"These parts use different variables: nothing ties one {type(each).__name__} "
                    "to the rates. Use the same one in every term and constraint."
                )

    def _in_cvxpy(self) -> dict[Block, cp.Variable]:
        return {block: each._cvxpy for block, each in self._unknowns.items()}

    def _rates(self, point: Floats) -> Floats:
        """Return the rates at a point, over the cells."""
        values = self._problem.split(point)
        if isinstance(self._rate, Excited):
            return self._rate.at(values).rates(layout_of(self.data), self._rate.past)
        if isinstance(self._rate, Exponential):
            return exponential(self._rate._log._map(values))
        rates = self._rate._map(values)
        # Rounding in a sum can leave a rate just under zero.
        return rates if self._rate._map.entrywise else np.maximum(rates, 0)

    def _solve(
        self,
        solver: Solver,
        settings: Settings,
        start: Floats | None,
        earlier: Point | None = None,
        reusable: object = None,
    ) -> Fit:
        """Solve from a start. If ``earlier`` is a fit near it, its duals may serve too."""
        with collector_paused():
            from laspated_cvx._solvers.solve import solve

        check_settings(settings, solver)
        check_room("Fitting", self.data, _BYTES_PER_CELL)
        if solver == "auto":
            conic = self._problem.foreign is not None and settings.variant == "scaled"
            solver = "clarabel" if conic else BUILT_IN
        known = isinstance(earlier, Fit) and earlier.model is not None
        reusable = outcome_of(cast(Fit, earlier)).reusable if known else reusable
        return self._fit(solve(self._problem, solver, settings, start, reusable), solver, settings)

    def _fit(self, outcome: Outcome, solver: str, settings: Settings) -> Fit:
        if not np.isfinite(outcome.upper):
            raise SolverError("The objective overflowed. Are the weights or the counts too large?")
        sole, values = self._sole, self._problem.split(outcome.point)
        converged = settings.accepts(outcome.upper, outcome.lower)
        if self._written.foreign is not None and self._problem.foreign is None:
            # As after any solve in CVXPY, the user's expressions now have values.
            for block, own in self._written.foreign.variables.items():
                own.value = values[block].copy()
        betas = [each for each in self._unknowns.values() if isinstance(each, Coefficients)]
        found = [filled(each._labels, values[each._block], "coefficients") for each in betas]
        logs = self._rate._log._unknowns if isinstance(self._rate, Exponential) else {}
        baseline = self._rate.baseline if isinstance(self._rate, Excited) else None
        findings = Findings(
            rates=self._rates(outcome.point),
            coefficients=found[0] if len(found) == 1 else None,
            covariates=sole._covariates if isinstance(sole, Coefficients) else None,
            variables={
                name: filled(each._labels, np.array(each._map(values)), name)
                for name, each in (self._named if sole is None else {}).items()
            },
            effects=tuple(name for name, each in self._named.items() if each._block in logs),
            weights=self.weights,
            partial=self._loss._is_partial,
            unexcited=None if baseline is None else baseline.rates,
            dated=None if baseline is None else baseline.dated,
            history=outcome.bounds,
            formula=self._summary()[1],
        )
        proof = _certificate(outcome, settings.bound, self._lack_of_optimum())
        solution = ModelSolution(self, self._problem, outcome, converged)
        return new_fit(
            self, findings, solution, certificate=proof, converged=converged, solver=solver
        )

    def _lack_of_optimum(self) -> str:
        """Name an effect that runs off to infinity, if there is one."""
        if not isinstance(self._rate, Exponential):
            return ""
        from laspated_cvx._solvers.diagnosis import runaways

        running = runaways(self._problem)
        for name, each in sorted(self._named.items(), key=lambda item: item[1]._block.size):
            if len(found := np.flatnonzero(running[self._problem.span(each._block)])):
                where = f" at {entry_name(each._labels, found[0])}" if each.dims else ""
                more = f" and {len(found) - 1:,} more" if len(found) > 1 else ""
                return (
                    f"The model has no optimum: there are no events for {name}{where}{more}, and "
                    "no penalty holds it, so it runs off to infinity and those rates fall to zero. "
                    "The bounds are on the infimum. Add a penalty such as sum_squares on it."
                )
        return ""

    def _warn(self, fit: Fit, settings: Settings, when: str = "") -> None:
        proof = fit.certificate
        if not fit.converged:
            other = f"Try another {named('solver')} or {named('tol')}."
            advice = other if settings.max_iter is None else f"Raise {named('max_iter')}."
            warn(
                f"{when}{fit.solver} ended with a relative gap of {proof.relative_gap:.2g}, above "
                f"{option('tol', float(settings.tol))}. The fit is its best feasible point. "
                f"{proof.note or advice}",
                ConvergenceWarning,
            )
        elif self._review is not None:
            self._review(fit)

    def _summary(self) -> tuple[str, dict[str, str]]:
        texts = [
            c._formula() if isinstance(c, Constraint) else cvxpy_text(c) for c in self._constraints
        ]
        rows = {"minimise": self._loss._formula()}
        if texts:
            rows["subject to"] = "\n".join(texts)
        if not all(each._map.is_variable for each in self._unknowns.values()):
            rows["where"] = "r = λ / baseline"
        over = [
            f"{name}: {' × '.join(f'{size:,}' for size in each.shape) or 1}"
            + (f" ({', '.join(map(str, each.dims))})" if each.dims else "")
            for name, each in self._named.items()
        ]
        return "Model", rows | {"over": "\n".join(over)}


def check_foldable(model: Model) -> None:
    """Refuse a model whose rates cannot be scored on a fold."""
    if isinstance(model._rate, Excited):
        raise InputError(
            "Self-exciting rates depend on the events that a fold would hold out. Fit the earlier "
            "periods, and compare the choices by fit.score on the later ones."
        )


def fitted_to(model: Model, shared: Counts) -> Model:
    """Return the model with its partly known events shared out, as they are in ``shared``."""
    model = copy(model)
    model._loss = model._loss._with_shared(shared)
    model._state()
    return model


def _by_name(unknowns: Iterable[Unknown]) -> dict[str, Unknown]:
    """Name the variables. Those that were given no name are numbered where they need it."""
    found: dict[str, Unknown] = {}
    for each in unknowns:
        name, number = each._text, 1
        if name in found and (each._is_named or found[name]._is_named):
            raise InputError(f"Two variables are named {name!r}.")
        while name in found:
            name = f"{each._text} ({(number := number + 1)})"
        found[name] = each
    return found


def _certificate(outcome: Outcome, bound: str, note: str = "") -> Certificate:
    bound = bound if outcome.proved else "conic dual"
    note = f"{note} {outcome.note}".strip()
    return Certificate(upper=outcome.upper, lower=outcome.lower, bound=bound, note=note)


def _checked_constraints(given: Constraints) -> tuple[AnyConstraint, ...]:
    if isinstance(given, Mapping):
        given = [c.named(name) if isinstance(c, Constraint) else c for name, c in given.items()]
    if not isinstance(given, Iterable):
        given = [given]
    checked: list[AnyConstraint] = []
    names = set()
    for each in given:
        if isinstance(each, Constraint):
            if each.name in names and each.name != each._text:
                raise InputError(f"Two constraints are named {each.name!r}.")
            if each.name in names:
                each = each.named(f"{each.name} ({len(checked)})")
            names.add(each.name)
        elif not (is_cvxpy(each) and hasattr(each, "violation")):
            raise InputError(f"A constraint must be a comparison, not {type(each).__name__}.")
        elif not each.is_dcp():
            raise InputError(f"The CVXPY constraint {cvxpy_text(each)} is not convex (DCP).")
        checked.append(cast("AnyConstraint", each))
    return tuple(checked)
