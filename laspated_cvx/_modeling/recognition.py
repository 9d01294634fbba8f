"""Reading users' CVXPY parts as the package's own atoms and linear constraints."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from math import prod

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.unary_operators import NegExpression
from scipy import sparse

from laspated_cvx._base.arrays import Floats
from laspated_cvx._convex.affine import Affine
from laspated_cvx._convex.atoms import Abs, Square
from laspated_cvx._convex.constraints import Polyhedron, Sense
from laspated_cvx._convex.operators import Matrix, Shape
from laspated_cvx._convex.problem import Problem
from laspated_cvx._convex.terms import Summand
from laspated_cvx._solvers.conic.stated import BUILDING

_SENSES: dict[type, Sense] = {
    cp.constraints.Inequality: "<=",
    cp.constraints.NonPos: "<=",
    cp.constraints.NonNeg: ">=",
    cp.constraints.Equality: "==",
    cp.constraints.Zero: "==",
}


class _Unrecognised(Exception):
    """A part is none of the package's own."""


class Recognition:
    """A problem with CVXPY parts, read again whenever one of their parameters has changed."""

    def __init__(self, written: Problem) -> None:
        assert written.foreign is not None
        parts = (*written.foreign.terms, *written.foreign.constraints)
        self.parameters = [each for part in parts for each in part.parameters()]
        self._written = written
        self._latest: tuple[list[Floats], Problem] | None = None

    def problem(self) -> Problem:
        """Return the problem at the parameters' present values."""
        values = [np.array(_dense(each.value)) for each in self.parameters]
        if self._latest is None or not all(map(np.array_equal, values, self._latest[0])):
            self._latest = values, recognised(self._written)
        return self._latest[1]


def recognised(written: Problem) -> Problem:
    """Return the same problem without CVXPY parts, or else name the first part that must stay.

    One such part sends the whole problem to a conic solver, so then the others stay as well.
    """
    foreign = written.foreign
    assert foreign is not None
    terms, constraints = list(written.terms), list(written.constraints)
    parts: list[cp.Expression | cp.Constraint] = [*foreign.terms, *foreign.constraints]
    for part in parts:
        name = " ".join(str(part).split())[:120]
        try:
            if any(each.value is None for each in part.parameters()) or not all(
                hasattr(each, "laspated_owner") for each in part.variables()
            ):
                raise _Unrecognised
            if isinstance(part, cp.Constraint):
                constraints += _polyhedra(part, name)
            else:
                terms += _summands(part)
        except _Unrecognised:
            return replace(written, foreign=replace(foreign, obstacle=name))
    return Problem(written.variables, tuple(terms), tuple(constraints))


def _summands(term: cp.Expression) -> Iterator[Summand]:
    """Put a new variable in the place of each curved node. Their costs are then the weights."""
    curved: list[tuple[cp.Variable, cp.Expression]] = []

    def straightened(node: cp.Expression) -> cp.Expression:
        if isinstance(node, cp.Variable) or not node.variables():
            return node
        if isinstance(node, AffAtom):
            return node.copy([*map(straightened, node.args)])
        curved.append((cp.Variable(node.shape), node))
        return curved[-1][0]

    with BUILDING:
        straight = straightened(term)
    costs, constant = _coefficients(straight)
    for variable, node in curved:
        weights = costs.pop(variable.id).toarray().reshape(node.shape, order="F")
        summand = _atom(node, weights)
        if weights.any():
            yield summand
    linear = _map(straight, costs, constant, ())
    if linear.parts or linear.offset.any():
        yield Summand.linear(linear)


def _atom(node: cp.Expression, weights: Floats) -> Summand:
    """Return Σ weights * node."""
    kind, (inner, *rest) = _kind(node), _arguments(node) or [node]
    if kind == "power" and _has_exponent_two(node):
        if _kind(inner) == "pnorm" and _has_exponent_two(inner):
            node, inner = inner, _arguments(inner)[0]
    elif kind == "quad_over_lin" and not rest[0].variables():
        if (divisor := _constant(rest[0]).item()) <= 0:
            raise _Unrecognised
        weights = weights / divisor
    elif kind not in ("abs", "norm1"):
        raise _Unrecognised
    # The weights of a norm along an axis go to all of its entries.
    if (axis := getattr(node, "axis", None)) is not None and not getattr(node, "keepdims", False):
        weights = np.expand_dims(weights, axis)
    while _kind(inner) == "abs":
        (inner,) = _arguments(inner)
    if weights.min() < 0:
        raise _Unrecognised
    image, atom = _affine(inner), Abs if kind in ("abs", "norm1") else Square
    return Summand(atom(_laid_out(weights, inner.shape, image.shape)), image)


def _polyhedra(constraint: cp.Constraint, name: str) -> list[Polyhedron]:
    if (sense := _SENSES.get(type(constraint))) is None:
        raise _Unrecognised
    sides = [constraint.expr]
    if type(constraint) is cp.constraints.Inequality and _kind(constraint.args[0]) == "abs":
        (inner,), limit = constraint.args[0].args, constraint.args[1]
        with BUILDING:
            sides = [inner - limit, -inner - limit]
    for sign, limit in zip(
        (-1, 1), constraint.args if len(constraint.args) == 2 else (), strict=False
    ):
        # An infinite limit leaves its entry free.
        if (
            sense == "<="
            and not limit.variables()
            and np.any(free := _dense(limit.value) == sign * np.inf)
        ):
            kept = ~np.broadcast_to(free, constraint.shape)
            with BUILDING:
                sides = [side[kept] for side in sides] if kept.any() else []
            break
    return [Polyhedron(_affine(side), sense, name) for side in sides]


def _affine(node: cp.Expression) -> Affine:
    """Return a node's entries in C order. What came from `to_cvxpy` keeps its shape and form."""
    if not (node.size and node.variables() and node.is_affine()) or node.is_complex():
        raise _Unrecognised
    if (image := getattr(node, "laspated_map", None)) is not None:
        return image if image.shape else image.take((1,), [])
    moving = [each for each in _arguments(node) if each.variables()]
    plain = isinstance(node, AddExpression | NegExpression | cp.multiply)
    if plain and all(each.shape == node.shape for each in moving):
        image, *others = map(_affine, moving)
        if all(each.shape == image.shape for each in others):
            fixed = [_constant(each) for each in _arguments(node) if not each.variables()]
            fixed = [_laid_out(each, node.shape, image.shape) for each in fixed]
            if not isinstance(node, AddExpression):
                return image.times(fixed[0] if fixed else np.array(-1.0))
            for each in others:
                image = image.plus(each)
            return image.shifted(sum(fixed, np.zeros(())))
    return _map(node, *_coefficients(node), (node.size,))


def _coefficients(node: cp.Expression) -> tuple[dict[int, sparse.csr_array], Floats]:
    """Return an affine node's matrix on each variable, by id, and its constant, rows in C order."""
    if not node.is_affine() or node.is_complex():
        raise _Unrecognised
    if not (variables := node.variables()):
        return {}, _constant(node).ravel()
    try:
        with BUILDING, warnings.catch_warnings(action="ignore"):
            problem = cp.Problem(cp.Minimize(0), [node <= 0])
            data = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)[0]
    except (ValueError, cp.SolverError):
        raise _Unrecognised from None
    matrix, first = sparse.csr_array(data["A"]), data["param_prob"].var_id_to_col
    # CVXPY states a few affine atoms, such as cumsum, with variables of its own.
    if matrix.shape != (node.size, sum(each.size for each in variables)):
        raise _Unrecognised
    if not (np.isfinite(matrix.data).all() and np.isfinite(data["b"]).all()):
        raise _Unrecognised
    rows = np.arange(node.size).reshape(node.shape, order="F").ravel()
    matrix = matrix[rows]
    return {v.id: matrix[:, first[v.id] : first[v.id] + v.size] for v in variables}, -data["b"][
        rows
    ]


def _map(
    node: cp.Expression, matrices: dict[int, sparse.csr_array], constant: Floats, shape: Shape
) -> Affine:
    own = [each for each in node.variables() if each.id in matrices]
    parts = [(_affine(each).variables[0], Matrix(shape, matrices[each.id])) for each in own]
    return Affine(shape, tuple(parts), offset=_laid_out(constant, (prod(shape),), shape))


def _laid_out(values: Floats, own: Shape, shape: Shape) -> Floats:
    """Reshape values that broadcast to ``own``, and shorten the axes along which they repeat."""
    values = np.broadcast_to(values, own).reshape(shape)
    for axis in range(len(shape)):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return np.array(values.reshape(()) if values.size == 1 else values)


def _kind(node: cp.Expression) -> str:
    """Name a node's atom, as all versions of CVXPY do. Users' own subclasses get no name."""
    is_known = type(node).__module__.startswith("cvxpy.atoms.")
    return type(node).__name__.lower().removesuffix("approx") if is_known else ""


def _arguments(node: cp.Expression) -> list[cp.Expression]:
    return getattr(node, "args", [])


def _has_exponent_two(node: cp.Expression) -> bool:
    exponent = getattr(node, "p", None)
    return bool(getattr(exponent, "value", exponent) == 2)


def _constant(node: cp.Expression) -> Floats:
    value = np.asarray(_dense(node.value))
    if value.dtype.kind not in "biuf" or not np.isfinite(value).all():
        raise _Unrecognised
    return value.astype(float)


def _dense(value: object) -> object:
    return value.toarray() if sparse.issparse(value) else value  # type: ignore[attr-defined]
