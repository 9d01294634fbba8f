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
        return _lbfgsb(self, enough, memory, Bounds(FLOOR, np.inf))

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


def penalised_covariates_in_cvxpy(data, penalty, weight, bounded):
    """The covariate model with a penalty, by Clarabel. Only cells with events get a cone."""
    import cvxpy as cp

    x = data.covariates.transpose("zone", "covariate").values
    m, n = (
        array.values.transpose(1, 0, 2).reshape(len(x), -1)
        for array in (data.arrivals, data.observations)
    )
    beta, seen = cp.Variable((x.shape[1], m.shape[1])), m > 0
    expected, column = x @ beta, np.arange(m.shape[1]).reshape(len(data.arrivals), -1)
    steps = beta - beta[:, np.roll(column, 1, axis=1).ravel()]
    penalties = {"lasso": cp.sum(cp.abs(beta)), "smooth": cp.sum_squares(steps)}
    penalties["total variation"] = cp.sum(cp.abs(steps))
    loss = cp.sum(cp.multiply(x.T @ n, beta)) - m[seen] @ cp.log(expected[seen])
    constraints = [expected[~seen] >= 0, *([beta[-1] >= 0, beta[-1] <= 1] if bounded else [])]
    # This keeps the objective's coefficients near 1.
    scale = n.mean()
    objective = cp.Minimize((loss + weight * penalties[penalty]) / scale)
    return scale * cp.Problem(objective, constraints).solve("CLARABEL")


class LogLinear:
    """Effects of type, type × zone, type × time and zone × half-hour, as one sparse design."""

    def __init__(self, data):
        types, zones, times = shape = data.arrivals.shape
        c, z, t = np.indices(shape).reshape(3, -1)
        columns = [c, c * zones + z, c * times + t, z * 48 + t % 48]
        self.design = sparse.hstack([_picking(each) for each in columns], format="csr")
        self.transposed = self.design.T.tocsr()
        self.m, self.e = (
            each.values.ravel().astype(float) for each in (data.arrivals, data.exposure)
        )
        ring = np.column_stack([np.arange(times), np.roll(np.arange(times), -1)])
        in_space, in_time, eye = (
            _laplacian(data.edges, zones),
            _laplacian(ring, times),
            sparse.eye_array,
        )
        penalties = [
            sparse.csr_array((types, types)),
            sparse.kron(eye(types), 0.1 * eye(zones) + 2 * in_space),
            sparse.kron(eye(types), 0.1 * eye(times) + 20 * in_time),
            sparse.kron(10 * eye(zones) + 5 * in_space, eye(48)),
        ]
        self.penalty = sparse.block_diag(penalties, format="csr")
        self.means = np.log(self.m.reshape(types, -1).sum(1) / self.e.reshape(types, -1).sum(1))

    def evaluate(self, x):
        logs, pull = self.design @ x, self.penalty @ x
        expected = self.e * np.exp(logs)
        value = expected.sum() - self.m @ logs + x @ pull
        return value, self.transposed @ (expected - self.m) + 2 * pull

    def start(self):
        return np.concatenate([self.means, np.zeros(self.design.shape[1] - len(self.means))])

    def lbfgsb(self, enough, memory):
        return _lbfgsb(self, enough, memory, None)


def _picking(columns):
    rows = len(columns)
    return sparse.csr_array(
        (np.ones(rows), columns.astype(np.int32), np.arange(rows + 1, dtype=np.int32))
    )


def _laplacian(pairs, size):
    signs, rows = np.tile([1.0, -1.0], len(pairs)), np.repeat(np.arange(len(pairs)), 2)
    difference = sparse.csr_array((signs, (rows, pairs.ravel())), (len(pairs), size))
    return difference.T @ difference


def _lbfgsb(peer, enough, memory, bounds):
    def stop(intermediate_result):
        if intermediate_result.fun <= enough:
            raise StopIteration

    options = {"ftol": 0, "gtol": 0, "maxcor": memory, "maxiter": 20_000}
    return minimize(
        peer.evaluate,
        peer.start(),
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        callback=stop,
        options=options,
    ).fun
