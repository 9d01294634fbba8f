"""Saying what a conic solve will take, before it starts. The rates were measured on small runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from laspated_cvx._base.errors import warn
from laspated_cvx._base.memory import check_memory, size_text
from laspated_cvx._base.options import named, option
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.sparse.fill import factor_entries, interior_seconds
from laspated_cvx._solvers.task import Task

_LONG_SECONDS = 30.0
# Even a dense factor of this many rows and columns is quick.
_NEGLIGIBLE = 2000
_USUAL_ITERATIONS = {"clarabel": 25, "scs": 100}


@dataclass(eq=False)
class Needs:
    """Refuses a solve that the memory cannot hold, and warns of a long one."""

    task: Task
    solver: str
    patience: float = _LONG_SECONDS

    def check_model(self) -> None:
        """Judge by the package's own terms and constraints, before any feasible point is sought."""
        size = self.task.problem.size
        check_memory(f"{self.solver} on {size:,} unknowns", 150 * size, self._advice)
        flat = self.task.feasible.flat
        if len(flat.cost) + len(flat.weights) > _NEGLIGIBLE:
            self._judge([flat.rows, flat.squares], _cells(flat), self._pieces())

    def check_standard_form(self, data: dict[str, Any]) -> None:
        """Judge by CVXPY's standard form, which alone shows what its parts tie together."""
        matrix, dims = sparse.csr_array(data["A"]), data["dims"]
        if sum(matrix.shape) <= _NEGLIGIBLE:
            return
        wide = [*dims.soc, *(side * (side + 1) // 2 for side in dims.psd)]
        lengths = np.concatenate([np.ones(dims.zero + dims.nonneg), wide]).astype(int)
        # Each cone becomes one row. Those that are left have three rows each, with few exceptions.
        starts = np.append(np.cumsum(lengths) - lengths, range(lengths.sum(), matrix.shape[0], 3))
        ends = np.append(matrix.indptr[starts.astype(int)], matrix.nnz)
        cones = (matrix.data, matrix.indices, ends), (len(starts), matrix.shape[1])
        ties = [sparse.csr_array(*cones)]
        if data.get("P") is not None:
            pairs = np.column_stack(sparse.triu(data["P"], 1).nonzero())
            entries = np.ones(pairs.size), pairs.ravel(), 2 * np.arange(len(pairs) + 1)
            ties.append(sparse.csr_array(entries, (len(pairs), matrix.shape[1])))
        self._judge(ties, matrix.shape[1], 1)

    def _pieces(self) -> float:
        """Return the size of the model over that of the largest piece that a solver gets."""
        if self.task.problem.foreign is not None:
            return 1
        return self.task.feasible.flat.size / self.task.feasible.parts.largest

    def _judge(self, ties: Sequence[sparse.csr_array], cells: int, pieces: float) -> None:
        settings, blocks = self.task.settings, factor_entries(ties)
        factor, work, entries = blocks.sum(), np.sum(blocks**1.5), sum(each.nnz for each in ties)
        usual = _USUAL_ITERATIONS[self.solver]
        share = 1 if settings.max_iter is None else min(1, (settings.max_iter + 1) / usual)
        if self.solver == "clarabel":
            seconds = share * interior_seconds(cells, blocks)
        else:
            seconds = share * (4e-5 * cells + 1e-6 * factor) + 1e-9 * work
        threads = max(1, min(settings.workers.threads, int(pieces)))
        held = 0 if settings.workers.client else threads / pieces
        memory = 2e7 + 300 * cells + 60 * entries + held * (1500 * cells + 10 * factor)
        if self.task.problem.foreign is not None:
            # The bound takes LU factors of its own.
            seconds, memory = 3 * seconds, memory + 60 * factor
        subject = f"{self.solver} on {self.task.problem.size:,} unknowns"
        needs = f"It would take about {_duration(seconds / threads)} and {size_text(memory)}"
        needs += f" on {threads} threads." if threads > 1 else "."
        fewer = f" Fewer {named('threads')} take less memory." * (threads > 1)
        least = max(memory / 3, 8 * held * factor)
        check_memory(subject, least, f"{needs}{fewer} {self._advice}")
        if seconds / threads > self.patience:
            # A later look warns again only if it finds far more.
            self.patience = 3 * seconds / threads
            warn(f"{subject} will be slow. {needs.replace('would', 'may')} {self._advice}")

    @property
    def _advice(self) -> str:
        if (foreign := self.task.problem.foreign) is None:
            return f"The built-in solver, {option('solver', 'auto')}, usually needs far less."
        return (
            f"The built-in solver usually needs far less, but cannot take {foreign.obstacle}. It "
            "takes squares, absolute values, linear terms and linear constraints."
        )


def _cells(flat: SparseForm) -> int:
    """Count the cells. CVXPY gives each cell of another atom a second one."""
    return len(flat.cost) + sum(len(at) for _, at in flat.others)


def _duration(seconds: float) -> str:
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    name, length = next((each for each in units if seconds >= 2 * each[1]), units[-1])
    return f"{max(seconds / length, 2):,.0f} {name}"
