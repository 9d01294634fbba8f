"""Checking the options of a solve."""

from __future__ import annotations

from numbers import Integral, Real
from typing import TYPE_CHECKING, Literal, TypedDict, get_args

from laspated_cvx._base.errors import InputError, check_choice
from laspated_cvx._base.options import named
from laspated_cvx._solvers.outcome import Settings
from laspated_cvx._solvers.workers import Workers, available_cores

if TYPE_CHECKING:
    from distributed import Client

Solver = Literal["auto", "projected_gradient", "clarabel", "scs"]
Variant = Literal["scaled", "feasible", "boundary"]
Bound = Literal["tight", "linear", "cutting_plane"]
Stop = Literal["gap", "objective", "iterations"]


class MethodOptions(TypedDict, total=False):
    """The options of `Model.solve` that say how to solve."""

    solver: Solver
    tol: float
    abs_tol: float
    max_iter: int | None
    variant: Variant
    bound: Bound
    stop: Stop
    sigma: float
    step: float


SOLVERS, VARIANTS, BOUNDS, STOPS = map(get_args, (Solver, Variant, Bound, Stop))


def checked_workers(threads: int | None, client: Client | None, progress: bool) -> Workers:
    """Return where the jobs will run."""
    if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
        raise InputError(f"{named('threads')} must be a whole number from 1, not {threads!r}.")
    if client is not None and not hasattr(client, "get_executor"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return Workers(int(threads or available_cores()), client, bool(progress))


def check_settings(settings: Settings, solver: str) -> None:
    """Refuse options that are out of range, or that the solver would ignore."""
    check_choice("solver", solver, SOLVERS)
    check_choice("variant", settings.variant, VARIANTS)
    check_choice("bound", settings.bound, BOUNDS)
    check_choice("stop", settings.stop, STOPS)
    ranges = {
        "tol": (lambda value: 0 <= value < 1, "from 0 up to 1"),
        "abs_tol": (lambda value: 0 <= value < float("inf"), "from 0"),
        "sigma": (lambda value: 0 < value < 1, "between 0 and 1"),
        "step": (lambda value: 0 < value < float("inf"), "above 0"),
    }
    for name, (allowed, words) in ranges.items():
        if not (isinstance(value := getattr(settings, name), Real) and allowed(value)):
            raise InputError(f"{named(name)} must be a number {words}, not {value!r}.")
    limit = settings.max_iter
    if limit is not None and not (isinstance(limit, Integral) and limit >= 0):
        raise InputError(f"{named('max_iter')} must be a whole number from 0, not {limit!r}.")
    if settings.variant != "scaled" and solver in ("clarabel", "scs"):
        raise InputError(f"variant belongs to solver='projected_gradient', not to {solver!r}.")
    changed = [n for n in ("stop", "sigma", "step") if getattr(settings, n) != getattr(Settings, n)]
    if changed and settings.variant == "scaled":
        raise InputError(f"{changed[0]} belongs to variant='feasible' or 'boundary'.")
    if settings.stop == "iterations" and limit is None:
        raise InputError("stop='iterations' needs max_iter.")
