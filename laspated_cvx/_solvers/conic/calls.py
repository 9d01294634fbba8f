"""Calling Clarabel and SCS on a standard form. No call shares any state with another."""

import signal
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._solvers.conic.program import Program

_Result = TypeVar("_Result")

# The statuses that come with a point. It is judged by the package's own bounds afterwards.
_CLARABEL_HAS_POINT = ("Solved", "AlmostSolved", "MaxIterations", "MaxTime")
_SCS_HAS_POINT = (1, 2)
# Clarabel's long steps can stall at the edge of an exponential cone. Shorter ones get past it.
_STALLED = ("InsufficientProgress", "NumericalError")
_SHORTER_STEPS = (0.9, 0.7)


@dataclass(frozen=True)
class Request:
    """Which solver to run, and how hard."""

    solver: str
    accuracy: float
    max_iter: int | None
    expand_squares: bool = False
    refine: bool = (
        True  # whether Clarabel refines each linear solve, which takes up to half its time
    )

    def options(self) -> dict[str, float]:
        """Return the solver's own options."""
        usual = 20_000 if self.solver == "scs" else 200
        limit = usual if self.max_iter is None else min(self.max_iter, 10**9)
        if self.solver == "scs":
            return {"eps_abs": self.accuracy, "eps_rel": self.accuracy, "max_iters": max(limit, 1)}
        names = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
        others = {"max_iter": limit, "max_threads": 1, "iterative_refinement_enable": self.refine}
        return dict.fromkeys(names, self.accuracy) | others


def past_stalls(solve: Callable[[dict[str, float]], _Result], options: dict[str, float]) -> _Result:
    """Solve with some options, and again with shorter steps for as long as Clarabel stalls."""
    result = solve(options)
    for share in _SHORTER_STEPS:
        if str(getattr(result, "status", "")) in _STALLED:
            careful = {"max_step_fraction": share, "iterative_refinement_enable": True}
            result = solve(options | careful)
    return result


@dataclass(frozen=True, eq=False)
class Answer:
    """What a conic solver claims. ``point`` is None if it gave none."""

    point: Floats | None
    status: str
    iterations: int = 0


def solve_program(program: Program, request: Request, stop: Ints) -> Answer:
    """Solve a standard form, turning every failure into an answer without a point."""
    numbers = [program.cost, program.matrix.data, program.limits]
    numbers += [] if program.hessian is None else [program.hessian.data]
    if not all(np.isfinite(each).all() for each in numbers):
        return Answer(None, "the problem's numbers overflowed")
    options = request.options()
    try:
        if request.solver == "scs":
            answer = _scs(program, options)
        else:
            answer = past_stalls(lambda given: _clarabel(program, given, stop), options)
    except ValueError as error:
        return Answer(None, str(error))
    if answer.point is None or np.isfinite(answer.point).all():
        return answer
    return Answer(None, answer.status, answer.iterations)


def _clarabel(program: Program, options: dict[str, float], stop: Ints) -> Answer:
    import clarabel

    settings = clarabel.DefaultSettings()
    for name, value in (options | {"verbose": False}).items():
        setattr(settings, name, value)
    cones = [clarabel.ZeroConeT(program.equations)] if program.equations else []
    cones += [clarabel.NonnegativeConeT(program.inequalities)] if program.inequalities else []
    cones += [clarabel.ExponentialConeT()] * program.exponentials
    width = len(program.cost)
    hessian = sparse.csc_array((width, width)) if program.hessian is None else program.hessian
    solver = clarabel.DefaultSolver(
        hessian, program.cost, program.matrix, program.limits, cones, settings
    )
    solver.set_termination_callback(lambda _: bool(stop[0]))
    result = solver.solve()
    status = str(result.status)
    point = np.array(result.x) if status in _CLARABEL_HAS_POINT else None
    return Answer(point, status, result.iterations)


def _scs(program: Program, options: dict[str, float]) -> Answer:
    import scs

    # Older SCS warns of sparse arrays, and takes sparse matrices.
    hessian = None if program.hessian is None else sparse.csc_matrix(program.hessian)
    matrix = sparse.csc_matrix(program.matrix)
    data = {"P": hessian, "c": program.cost, "A": matrix, "b": program.limits}
    cones = {"z": program.equations, "l": program.inequalities, "ep": program.exponentials}
    if not len(program.limits):
        # SCS needs a constraint, so it gets 0 ≤ 1.
        data |= {"A": sparse.csc_matrix((1, len(program.cost))), "b": np.ones(1)}
        cones["l"] = 1
    result = scs.solve(data, cones, verbose=False, **options)
    pass_on_ctrl_c(info := result["info"])
    point = result["x"] if info["status_val"] in _SCS_HAS_POINT else None
    return Answer(point, info["status"], info["iter"])


def pass_on_ctrl_c(info: Mapping[str, object]) -> None:
    """Raise the interrupt that SCS caught: it takes the signal for itself, and only returns."""
    import scs

    if info["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt


def restore_ctrl_c() -> None:
    """Reinstall Python's handler: solves of older SCS in several threads leave their own."""
    handler = signal.getsignal(signal.SIGINT)
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, handler)
