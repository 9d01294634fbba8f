"""The loss of held-out counts at a fold's optimum, and its gradient in the log weights.

At the optimum x of Σ w_k f_k, the held-out loss L has ∂L/∂log w_k = −w_k ∇f_k(x)ᵀ v, where
H v = ∇L(x) and H is the Hessian among the unknowns that are not at a limit. Nothing is proved here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.atoms import Atom, LogPoisson, Poisson
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.active_rows import solved_on_face
from laspated_cvx._solvers.bounds.fenchel import pieces
from laspated_cvx._solvers.hessian import Hessian
from laspated_cvx._solvers.methods.newton_cg import Quadratic, first_guess
from laspated_cvx._solvers.operator_form import OperatorForm, compiled_atom
from laspated_cvx._solvers.outcome import BUILT_IN, Settings
from laspated_cvx._solvers.solve import solve
from laspated_cvx._solvers.weight_search import BEND_PER_SIZE, Score
from laspated_cvx._solvers.workers import one_blas_thread

# As a share of the mean rate. One held-out event at a rate of zero would make every loss infinite.
LEAST_RATE = 1e-6
_DIFFERENCE = 0.3
_MOST_STEPS = 50
_AT_ONCE = 200_000
_FEW_WEIGHTS, _FACTORED_PER_WEIGHT = 3, 10_000
# A solve must be this tight to tell which rows are met.
_TOL_FOR_ROWS = 1e-11
# Linear solves cut their residual to a share between these. It grows with the cells times the
# weights, since a search among many ends further from its minimum, and small solves cost little.
_FINE, _ROUGH, _FORCING_PER_ENTRY = 0.001, 0.1, 3e-7
# Newton steps end when this much of the objective is left, or this much of the squares' size, times
# the square of that share.
_LEFT, _LEFT_PER_SIZE = 50.0, 0.1
Observed = Poisson | LogPoisson
_Observed = TypeVar("_Observed", bound=Observed)


@dataclass(frozen=True, eq=False)
class Fold:
    """The atoms of the observed terms, for training and held out; and the latest x and v."""

    train: Sequence[Observed]
    test: Sequence[Observed]
    point: Floats | None = None
    adjoint: Floats | None = None

    @classmethod
    def of(cls, train: Sequence[Observed], test: Sequence[Observed]) -> "Fold":
        """Keep whole counts in as few bytes as will hold them."""
        return cls([*map(_packed, train)], [*map(_packed, test)])

    @property
    def share(self) -> float:
        """The held-out events for each event in training."""
        train, test = (sum(float(a.count.sum()) for a in s) for s in (self.train, self.test))
        return (test + 1) / (train + 1)


def _packed(atom: Observed) -> Observed:
    small = atom.count.astype(np.min_scalar_type(int(atom.count.max(initial=0))))
    return replace(atom, count=small) if np.array_equal(small, atom.count) else atom


def _unpacked(atom: _Observed) -> _Observed:
    return replace(atom, count=atom.count.astype(float, copy=False))


class Scored(NamedTuple):
    """A fold's score, and x and v."""

    score: Score
    point: Floats
    adjoint: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class _Weighted(OperatorForm):
    """A form with a weight on each term of squares, which it knows only through their Hessian."""

    matrix: Hessian
    pull: Floats  # the gradient at zero of the costs and the squares

    @cached_property
    def hessian(self) -> Hessian:
        return self.matrix

    def quadratic_part(self, z: Floats) -> tuple[float, float, Floats]:
        gradient = self.hessian @ z
        value, size = z @ (0.5 * gradient + self.pull), (self.hessian.diagonal * z) @ z
        return float(value), float(size + abs(value)), gradient + self.pull


class Step(NamedTuple):
    """Log weights, the scale of each term, and the costs and squares of a smooth problem.

    ``move`` is how far another fold's optimum went on the way to these weights.
    """

    logs: Floats
    scales: Floats
    squares: _Weighted | None
    move: Floats | None = None


@dataclass(frozen=True, eq=False)
class Family:
    """A problem whose terms are multiplied by products of weights.

    ``powers`` has a row for each term, then for each CVXPY term, and a column for each weight.
    ``observed`` gives the number of each term of the counts, and the factor that it has.
    """

    problem: Problem
    powers: Floats
    observed: dict[int, float]
    settings: Settings

    @cached_property
    def is_implicit(self) -> bool:
        """Whether the gradient comes from implicit differentiation, and not from differences."""
        problem = self.problem
        kinked = not all(term.atom.smooth for term in problem.summands)
        # Rows need a factorisation. With few weights, differences cost little more, and they span
        # the kinks at which rows are met.
        weights = self.powers.shape[1]
        worthwhile = weights > _FEW_WEIGHTS and problem.size <= _FACTORED_PER_WEIGHT * weights
        return not kinked and problem.foreign is None and (worthwhile or not problem.has_rows)

    @cached_property
    def form(self) -> OperatorForm:
        """What all folds and weights share."""
        form = OperatorForm.of(self.problem)
        # Each fold brings its own atoms, so compiled copies of all the counts would lie idle.
        others = (term for term in self.problem.summands if term not in form.squares.summands)
        atoms = (term.atom for term in others if term.map.size and not term.is_linear)
        terms = (replace(term, atom=atom) for term, atom in zip(form.terms, atoms, strict=True))
        return replace(form, terms=tuple(terms))

    @cached_property
    def _places(self) -> tuple[list[int], list[int], list[int]]:
        """The numbers of the terms behind the form's terms, its squares and its costs."""
        every, stored = self.problem.summands, self.form.squares.summands
        linear = [k for k, term in enumerate(every) if term.is_linear and term.map.size]
        squares, rest = list[int](), list[int]()
        for k, term in enumerate(every):
            if term.map.size and not term.is_linear:
                (squares if term in stored else rest).append(k)
        return rest, squares, linear

    @cached_property
    def _at_zero(self) -> dict[int, tuple[Floats, float]]:
        """The gradient and the size at zero of the costs, and of squares that have an offset."""
        problem, (_, squares, linear) = self.problem, self._places
        found = {}
        for k in (*linear, *squares):
            term = problem.summands[k]
            if (slope := term.atom.slope(term.map.offset)).any():
                size = np.broadcast_to(slope * term.map.offset, term.map.shape).sum()
                operator = problem.operator(term.map, problem.lifted_size)
                found[k] = operator.adjoint(slope), float(size) * (k in squares)
        return found

    def at(self, logs: Floats) -> Step:
        """Build what all the folds share at some log weights, before threads or workers each do."""
        scales = np.exp(self.powers @ logs)
        if not self.is_implicit:
            return Step(logs, scales, None)
        form, own = self.form, scales[self._places[1]]
        _ = form.squares.slow_directions
        matrix, pull = form.squares.hessians.weighted(own), np.zeros(len(form.own.cost))
        for k, (gradient, _size) in self._at_zero.items():
            pull += scales[k] * gradient
        squares = _Weighted(
            form.own, (), form.squares, 0, form.squares, own, matrix=matrix, pull=pull
        )
        return Step(logs, scales, squares)

    def reusable(self, logs: Floats) -> OperatorForm | None:
        """Return what a solve of all the counts at some log weights need not build again."""
        if not self.is_implicit:
            return None
        return replace(self.form, terms=(), scales=np.exp(self.powers @ logs)[self._places[1]])

    @one_blas_thread
    def scored(self, job: tuple[Step, Fold], _stop: object = None) -> Scored:
        """Score a fold."""
        (logs, scales, shared, move), fold = job
        if shared is None:
            return self._by_differences(logs, fold)
        rest, squares, _ = self._places
        atoms = (compiled_atom(self._atom(k, fold, scales[k])) for k in rest)
        own = (replace(term, atom=atom) for term, atom in zip(self.form.terms, atoms, strict=True))
        form = replace(shared, terms=tuple(own))
        entries = len(logs) * max(term.operator.size for term in form.terms)
        forcing = min(max(_FORCING_PER_ENTRY * entries, _FINE), _ROUGH)
        if self.problem.has_rows:
            model = Quadratic.at(form, self.problem.lift(self._optimum(logs, fold, fold.point)))
        elif self.problem.rate_terms:
            x, forcing = self._optimum(logs, fold, fold.point), _FINE
            model = Quadratic.at(form, self.problem.lift(x))
            # Under a heavy weight, the differences that it penalises are below a solve's tolerance.
            with np.errstate(all="ignore"):
                model = model.moved(model.step(forcing)) or model
        else:
            model = _near_optimum(form, fold.point, move, forcing)
        z = model.point.z
        terms = [form.terms[rest.index(k)] for k in self.observed]
        loss, pull = 0.0, np.zeros(len(z))
        for term, atom in zip(terms, fold.test, strict=True):
            value, slope = _held_out(atom, term.image(z))
            loss, pull = loss + value, pull + term.operator.adjoint(slope)
            del slope  # it is as large as the cells
        sizes = fold.share * self._sizes(model, scales) @ self.powers
        if self.problem.has_rows:
            bends = [*zip((term.operator for term in form.terms), model.curvatures, strict=True)]
            for term, scale in zip(form.squares.each, form.scales, strict=True):
                bends.append((term.operator, scale * term.atom.curvature(term.offset)))
            v = solved_on_face(self.problem, z, bends, pull)
        else:
            # A weight that has crushed its term depends on a part of v that is as small.
            least = sizes.min() if forcing < 10 * _FINE else sizes.max()
            v = model.solved(pull, forcing * np.sqrt(np.clip(least, 1e-8, 1)), fold.adjoint)
            # The rest of the way to the optimum would change the loss by this much.
            loss -= float(v @ model.gradient)
        slopes = np.zeros(len(scales))
        slopes[squares] = form.squares.hessians.pairings(z, v)
        for k, (gradient, _size) in self._at_zero.items():
            slopes[k] += gradient @ v
        slopes *= scales
        for k, term in zip(rest, form.terms, strict=True):
            if self.powers[k].any():
                slopes[k] = np.sum(term.atom.slope(term.image(z)) * term.operator.apply(v))
        return Scored(Score(loss, -slopes @ self.powers, sizes), z, v)

    def _sizes(self, model: Quadratic, scales: Floats) -> Floats:
        """Return Σ slope² / curvature for each penalty, which for squares is twice their value."""
        (rest, squares, _), z, sizes = self._places, model.point.z, np.zeros(len(scales))
        sizes[squares] = self.form.squares.hessians.pairings(z, z)
        for k, (gradient, size) in self._at_zero.items():
            sizes[k] += size + 2 * gradient @ z if size else 0.0
        sizes = np.abs(sizes) * scales
        for k, term, bend in zip(rest, model.form.terms, model.curvatures, strict=True):
            if self.powers[k].any() and k not in self.observed:
                sizes[k] = np.sum(term.atom.slope(term.image(z))[bend > 0] ** 2 / bend[bend > 0])
        return sizes

    def _atom(self, k: int, fold: Fold, scale: float) -> Atom:
        atom = self.problem.summands[k].atom
        if k in self.observed:
            atom = _unpacked(fold.train[list(self.observed).index(k)])
            scale *= self.observed[k]
        return atom if scale == 1 else atom.scaled(float(scale))

    def _optimum(self, logs: Floats, fold: Fold, start: Floats | None) -> Floats:
        """Solve a fold's problem as any other."""
        problem, scales = self.problem, np.exp(self.powers @ logs)
        terms = tuple(
            Summand(self._atom(k, fold, scale), term.map)
            if k in self.observed
            else term.scaled(float(scale))
            for k, (term, scale) in enumerate(zip(problem.terms, scales, strict=False))
        )
        if (foreign := problem.foreign) is not None:
            weighted = zip(scales[len(terms) :], foreign.terms, strict=True)
            foreign = replace(foreign, terms=tuple(float(w) * term for w, term in weighted))
        own = Problem(problem.variables, terms, problem.constraints, foreign)
        start = None if start is None else start[: own.size]
        solver = BUILT_IN if foreign is None else "clarabel"
        tight = self.is_implicit and problem.has_rows
        settings = replace(self.settings, tol=_TOL_FOR_ROWS) if tight else self.settings
        return solve(own, solver, settings, start).point[: own.size]

    def _by_differences(self, logs: Floats, fold: Fold) -> Scored:
        """Take central differences, wide enough to span kinks, at two solves for each weight."""

        def loss(x: Floats) -> float:
            images = (self.problem.terms[k].map(self.problem.split(x)) for k in self.observed)
            pairs = zip(fold.test, map(np.array, images), strict=True)
            return sum(_held_out(*pair)[0] for pair in pairs)

        x = self._optimum(logs, fold, fold.point)
        here, steps = loss(x), _DIFFERENCE * np.eye(len(logs))
        up, down = (
            np.array([loss(self._optimum(logs + step, fold, x)) for step in side]) - here
            for side in (steps, -steps)
        )
        slopes = (up - down) / (2 * _DIFFERENCE)
        bends = np.maximum(np.abs(up + down) / _DIFFERENCE**2, np.abs(slopes) / 4)
        return Scored(Score(here, slopes, bends / BEND_PER_SIZE), x)


def _held_out(atom: Observed, u: Floats) -> tuple[float, Floats]:
    """Return an atom's sum, and its slopes in place of u. A rate is at least `LEAST_RATE`."""
    if not isinstance(atom, Poisson):
        total = 0.0
        for part, (own,) in pieces(atom, u, at_once=_AT_ONCE):
            value, _, own[...], _ = compiled_atom(part).expanded(own)
            total += value
        return total, u
    atom = _unpacked(atom)
    hours = np.broadcast_to(atom.cost, u.shape).sum()
    least = LEAST_RATE * (atom.count.sum() + 1) / hours if hours else LEAST_RATE * u.mean() or 1.0
    floored = np.maximum(u, least)
    return float(atom.value(floored).sum()), atom.slope(floored) * (u > least)


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is halved
def _near_optimum(
    form: OperatorForm, start: Floats | None, move: Floats | None, forcing: float
) -> Quadratic:
    """Take rough Newton steps until little is left to gain."""
    model = Quadratic.at(form, first_guess(form) if start is None else start)
    share = forcing
    for _ in range(_MOST_STEPS):
        step, z, value = model.step(share, move), model.point.z, model.point.value
        move = None
        # The curvatures are as large as the cells, and no longer needed.
        model = replace(model, curvatures=[])
        model = model.moved(step) or Quadratic.at(form, z)
        left = gain = max(value - model.point.value, 0.0)
        if gain and np.array_equal(model.point.z, z + step):
            # A whole step leaves the error of its solve, and what the gradient along it shows.
            left = gain * share**2 + float(model.gradient @ step) ** 2 / (4 * gain)
        z = model.point.z
        enough = forcing**2 * max(_LEFT, _LEFT_PER_SIZE * float(z @ (form.hessian @ z)))
        if left < enough:
            break
        # The last step need go no further than that.
        share = min(max(forcing, 0.5 * np.sqrt(enough / left)), 0.5)
    return model
