"""What an analyst would use instead, written on plain arrays with nothing from the package.

The gradient methods are told the optimum and stop the moment they are near enough, which they
could not know in practice. They also prove nothing, while our times include the certificate.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize

FLOOR = 1e-6


class Regularized:
    """The paper's model with neighbours and, optionally, groups of times 48 slots apart."""

    def __init__(self, data, w, group_weight=0.0):
        types, zones, self.times = data.arrivals.shape
        self.shape = (zones, types * self.times)
        # Zones come first, so that one sparse product serves every type and time.
        self.m, self.n, self.e = (
            np.ascontiguousarray(array.values.transpose(1, 0, 2), dtype=float).reshape(self.shape)
            for array in (data.arrivals, data.observations, data.exposure)
        )
        pairs = len(data.edges)
        signs, rows = np.tile([1.0, -1.0], pairs), np.repeat(np.arange(pairs), 2)
        self.difference = sparse.csr_array((signs, (rows, data.edges.ravel())), (pairs, zones))
        self.laplacian = (self.difference.T @ self.difference).tocsr()
        # In these data N is the same in every zone.
        assert (self.n == self.n[0]).all()
        self.pair_weight, self.group_weight = w * self.n[0] ** 2, group_weight

    def evaluate(self, x):
        """Return the objective and its gradient: the unit "one evaluation"."""
        x = x.reshape(self.shape)
        pull = self.laplacian @ x
        pull *= self.pair_weight
        if self.group_weight:
            days = (self.shape[0], -1, self.times // 48, 48)
            n, rates = self.n.reshape(days), x.reshape(days)
            total = n.sum(axis=2, keepdims=True)
            mean = (n * rates).sum(axis=2, keepdims=True) / total
            pull += (self.group_weight * total * n * (rates - mean)).reshape(self.shape)
        value = np.vdot(self.e + pull, x) - np.vdot(self.m, np.log(x))
        return value, (self.e - self.m / x + 2 * pull).ravel()

    def start(self):
        return np.maximum(self.m / self.e, FLOOR).ravel()

    def cvxpy(self, solver, **options):
        import cvxpy as cp

        x = cp.Variable(self.shape)
        likelihood = cp.sum(cp.multiply(self.e, x) - cp.multiply(self.m, cp.log(x)))
        penalty = cp.sum_squares(cp.multiply(np.sqrt(self.pair_weight)[None], self.difference @ x))
        cp.Problem(cp.Minimize(likelihood + penalty), [x >= FLOOR]).solve(solver, **options)
        return self.evaluate(np.maximum(x.value, FLOOR))[0]

    def lbfgsb(self, enough, memory):
        def stop(intermediate_result):
            if intermediate_result.fun <= enough:
                raise StopIteration

        options = {"ftol": 0, "gtol": 0, "maxcor": memory, "maxiter": 20_000}
        bounds = Bounds(FLOOR, np.inf)
        return minimize(
            self.evaluate,
            self.start(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            callback=stop,
            options=options,
        ).fun

    def armijo(self, enough, sigma):
        """The paper's search along a feasible direction."""
        x, delta = self.start(), 1e-3
        value, gradient = self.evaluate(x)
        for _ in range(20_000):
            if value <= enough:
                break
            direction, share = np.maximum(x - delta * gradient, FLOOR) - x, 1.0
            slope = sigma * gradient @ direction
            while (trial := self.evaluate(x + share * direction))[0] > value + share * slope:
                share /= 2
            x, (value, gradient), delta = x + share * direction, trial, 2 * delta * share
        return value


def covariates_in_cvxpy(data, **options):
    """The covariate model, with the last coefficient in [0, 1], by Clarabel."""
    import cvxpy as cp

    x = data.covariates.transpose("zone", "covariate").values
    m, n = (
        array.values.transpose(1, 0, 2).reshape(len(x), -1)
        for array in (data.arrivals, data.observations)
    )
    beta = cp.Variable((x.shape[1], m.shape[1]))
    loss = cp.sum(cp.multiply(n, x @ beta) - cp.multiply(m, cp.log(x @ beta)))
    constraints = [x @ beta >= FLOOR, beta[-1] >= 0, beta[-1] <= 1]
    cp.Problem(cp.Minimize(loss), constraints).solve("CLARABEL", **options)
    expected = np.maximum(x @ beta.value, FLOOR)
    return np.sum(n * expected - m * np.log(expected))
