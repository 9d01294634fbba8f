"""The nearest point of a small polyhedron, by Goldfarb and Idnani's dual active-set method."""

import numpy as np

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._solvers.compile import allocation_free

_SLACK = 1e-14
# A normal this close to the span of the active ones adds no direction.
_DEPENDENT = 1e-22


@allocation_free
def cholesky(matrix: Floats, n: int) -> None:
    """Overwrite the lower triangle with its Cholesky factor."""
    for j in range(n):
        least = matrix[j, j] * 1e-15
        for i in range(j, n):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(max(value, least)) if i == j else value / matrix[j, j]


@allocation_free
def solve_lower(factor: Floats, vector: Floats, n: int) -> None:
    """Overwrite a vector with L⁻¹ times it."""
    for i in range(n):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]


@allocation_free
def solve_upper(factor: Floats, vector: Floats, n: int) -> None:
    """Overwrite a vector with L⁻ᵀ times it."""
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]


@allocation_free
def multiply(normals: Floats, x: Floats, n: int, values: Floats, m: int) -> None:
    """Put the first ``m`` cells' values at x in ``values``. A normal is a column."""
    for r in range(m):
        values[r] = 0.0
    for k in range(n):
        line, factor = normals[k], x[k]
        for r in range(m):
            values[r] += line[r] * factor


@allocation_free
def _orthogonalise(
    normals: Floats, row: int, sign: float, factor: Floats, n: int, q: int, space: Floats
) -> float:
    """Make a normal row ``q`` of the orthonormal basis. Return its squared length outside it."""
    basis, triangle = space[0], space[1]
    vector = basis[q]
    for k in range(n):
        vector[k] = sign * normals[k, row]
    solve_lower(factor, vector, n)
    whole = left = 0.0
    for k in range(n):
        whole += vector[k] * vector[k]
        triangle[q, k] = 0.0
    for _ in range(2):
        for j in range(q):
            along = 0.0
            for k in range(n):
                along += basis[j, k] * vector[k]
            triangle[q, j] += along
            for k in range(n):
                vector[k] -= along * basis[j, k]
    for k in range(n):
        left += vector[k] * vector[k]
    if q == n or left <= _DEPENDENT * whole:
        return 0.0
    triangle[q, q] = np.sqrt(left)
    for k in range(n):
        vector[k] /= triangle[q, q]
    return left


@allocation_free
def project(
    normals: Floats,
    low: Floats,
    high: Floats,
    shape: tuple[int, int],
    factor: Floats,
    x: Floats,
    multipliers: Floats,
    space: Floats,
    active: Ints,
) -> bool:
    """Move x to the nearest point with low ≤ normalsᵀ x ≤ high, in the metric L Lᵀ.

    Normals have length 1. Multipliers are positive on upper limits. Return whether it worked.
    """
    n, m = shape
    basis, triangle, values = space[0], space[1], multipliers
    signs, duals, shifts, move = space[2, 0], space[2, 1], space[2, 2], space[2, 3]
    q, noise = 0, 0.0
    for k in range(n):
        noise = max(noise, 1e-28 * abs(x[k]))
    for _ in range(20 * (n + 5)):
        multiply(normals, x, n, values, m)
        # Long steps leave the active constraints off by rounding: put them right first.
        for j in range(q):
            shifts[j] = signs[j] * ((low if signs[j] > 0 else high)[active[j]] - values[active[j]])
        solve_lower(triangle, shifts, q)
        size = 0.0
        for k in range(n):
            move[k] = 0.0
            for j in range(q):
                move[k] += basis[j, k] * shifts[j]
        solve_upper(factor, move, n)
        for k in range(n):
            x[k] += move[k]
            size += abs(x[k])
        if q:
            multiply(normals, x, n, values, m)
        for j in range(q):
            values[active[j]] = low[active[j]] if signs[j] > 0 else high[active[j]]
        row, excess = -1, _SLACK * size + noise
        for r in range(m):
            outside = max(low[r] - values[r], values[r] - high[r])
            if outside > excess:
                row, excess = r, outside
        if row < 0:
            for r in range(m):
                multipliers[r] = 0.0
            for j in range(q):
                multipliers[active[j]] = -signs[j] * duals[j]
            return size < np.inf
        sign, dual = (1.0 if values[row] < low[row] else -1.0), 0.0
        while True:
            room = _orthogonalise(normals, row, sign, factor, n, q, space)
            for j in range(q):
                shifts[j] = triangle[q, j]
            solve_upper(triangle, shifts, q)
            length, leaving = (excess / room if room > 0 else np.inf), -1
            for j in range(q):
                if shifts[j] > 0 and duals[j] < length * shifts[j]:
                    length, leaving = duals[j] / shifts[j], j
            if not length < np.inf:
                return False
            for j in range(q):
                duals[j] = max(duals[j] - length * shifts[j], 0.0)
            dual, excess = dual + length, excess - length * room
            for k in range(n):
                move[k] = basis[q, k] * np.sqrt(room) * length
            solve_upper(factor, move, n)
            for k in range(n):
                x[k] += move[k]
            if leaving < 0:
                active[q], signs[q], duals[q] = row, sign, dual
                q += 1
                break
            q -= 1
            for j in range(leaving, q):
                active[j], signs[j], duals[j] = active[j + 1], signs[j + 1], duals[j + 1]
                if _orthogonalise(normals, active[j], signs[j], factor, n, j, space) == 0:
                    return False
    return False
