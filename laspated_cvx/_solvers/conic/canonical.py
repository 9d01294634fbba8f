"""Canonicalising all that no weight changes, once for many batches and many solves."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._convex.sparse_form import SparseForm
from laspated_cvx._solvers.conic.program import Program
from laspated_cvx._solvers.conic.stated import BUILDING, objective_unit, scaled_form
from laspated_cvx._solvers.sparse.components import grouped, label_columns, label_rows
from laspated_cvx._solvers.workers import progress_bar

# Independent parts as a sparse form, and the sizes of its cells.
Batch = tuple[SparseForm, Floats]

# CVXPY's memory grows with what it is given at once, so larger models go in several chunks.
_CELLS_PER_CHUNK = 100_000


@dataclass(frozen=True, eq=False)
class Canonical:
    """Each batch's likelihood and constraints as a scaled standard form, without its squares."""

    programs: tuple[Program, ...]


# By the digest of their batches. A form lasts only while a solve or a fit holds it.
_IN_USE: WeakValueDictionary[bytes, Canonical] = WeakValueDictionary()


def canonical_form(batches: Sequence[Batch], progress: bool) -> Canonical:
    """Canonicalise the batches, unless a form in use came from the same numbers."""
    key = _digest(batches)
    with BUILDING:
        form = _IN_USE.get(key)
        if form is None:
            programs: list[Program] = []
            with progress_bar(progress, len(batches), "batch") as report:
                for chunk in _chunks(batches):
                    programs += _canonicalise(chunk)
                    report(len(programs), "canonicalising")
            form = _IN_USE[key] = Canonical(tuple(programs))
    return form


def _digest(batches: Sequence[Batch]) -> bytes:
    """Hash all that `_canonicalise` reads."""
    digest = hashlib.sha256()
    for flat, sizes in batches:
        rows = flat.rows.indptr, flat.rows.indices, flat.rows.data
        for array in (sizes, flat.cost, flat.count, flat.low, flat.high, flat.shift, *rows):
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
    return digest.digest()


def _chunks(batches: Sequence[Batch]) -> Iterator[list[Batch]]:
    cells = np.array([len(sizes) for _, sizes in batches], dtype=int)
    for members in grouped((np.cumsum(cells) - cells) // _CELLS_PER_CHUNK).values():
        yield [batches[k] for k in members]


def _canonicalise(batches: list[Batch]) -> Iterator[Program]:
    """Give CVXPY the batches as one problem, and cut its standard form apart again."""
    import cvxpy as cp

    form = scaled_form(*_joined(batches))
    problem = cp.Problem(cp.Minimize(form.objective), form.constraints)
    # SCS orders its cones as Clarabel does, so one form serves both.
    data = problem.get_problem_data(cp.CLARABEL)[0]
    matrix, cones = sparse.csr_array(data["A"]), data["dims"]
    first = data["param_prob"].var_id_to_col[form.variable.id]
    owners = np.full(matrix.shape[1], -1)
    owners[first : first + form.variable.size] = np.repeat(
        np.arange(len(batches)), [flat.size for flat, _ in batches]
    )
    row_batches, column_batches = _spread(owners, matrix, cones.zero + cones.nonneg)
    rows_of, added_of = grouped(row_batches), grouped(np.where(owners < 0, column_batches, -1))
    place = np.empty(matrix.shape[1], dtype=np.int32)
    for batch, own in grouped(owners).items():
        rows = rows_of.get(batch, own[:0])
        columns = np.concatenate([own, added_of.get(batch, own[:0])])
        place[columns] = np.arange(len(columns))
        part = matrix[rows]
        entries = part.data, place[part.indices], part.indptr.astype(np.int32)
        equations, linear = np.searchsorted(rows, [cones.zero, cones.zero + cones.nonneg]).tolist()
        yield Program(
            data["c"][columns] * (form.unit / objective_unit(*batches[batch])),
            sparse.csr_array(entries, (len(rows), len(columns))).tocsc(),
            data["b"][rows],
            equations,
            linear - equations,
        )


def _joined(batches: list[Batch]) -> Batch:
    """Return the batches as one, without their squares."""
    flats = [flat for flat, _ in batches]

    def by_cell(arrays: Iterable[Floats]) -> Floats:
        halves = [np.split(each, [flat.size]) for each, flat in zip(arrays, flats, strict=True)]
        return np.concatenate([own for own, _ in halves] + [rows for _, rows in halves])

    rows = sparse.block_diag([flat.rows for flat in flats], format="csr")
    whole = SparseForm(
        cost=by_cell(flat.cost for flat in flats),
        count=by_cell(flat.count for flat in flats),
        low=by_cell(flat.low for flat in flats),
        high=by_cell(flat.high for flat in flats),
        rows=rows,
        shift=np.concatenate([flat.shift for flat in flats]),
        squares=rows[:0],
        square_offset=np.zeros(0),
        weights=np.zeros(0),
    )
    return whole, by_cell(sizes for _, sizes in batches)


def _spread(owners: Ints, matrix: sparse.csr_array, linear_rows: int) -> tuple[Ints, Ints]:
    """Return the batch of every row and column, given those of the model's own columns.

    The rows and the added variables of a cone go together. A cone that holds none of the model's
    variables is constant, and gets -1.
    """
    starts = np.concatenate([matrix.indptr[:linear_rows], matrix.indptr[linear_rows::3]])
    by_cone = sparse.csr_array(
        (matrix.data, matrix.indices, starts), (len(starts) - 1, matrix.shape[1])
    )
    tied = label_columns(by_cone)
    batch_of_tied = np.full(len(owners), -1)
    batch_of_tied[tied[owners >= 0]] = owners[owners >= 0]
    columns = batch_of_tied[tied]
    cones = np.where(np.diff(starts) > 0, label_rows(by_cone, columns), -1)
    return np.concatenate([cones[:linear_rows], np.repeat(cones[linear_rows:], 3)]), columns
