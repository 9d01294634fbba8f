"""How much each dated part varies, chosen by the marginal likelihood.

That likelihood is the product of each date's probability given the earlier ones, so it judges a
part by its forecasts. Standard deviations are on the scale of log λ.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy

from laspated_cvx._base.arrays import Floats, Ints
from laspated_cvx._inference.dated.walks import YEAR, Walks, trend
from laspated_cvx._solvers.state_space import Chain, Posterior, Prior, Series

# Each size has a log-normal prior, with this median and this standard deviation of its log. They
# matter only where the history is too short to say.
_PRIORS = {
    "level": (0.05, 1.0),  # the drift in a year
    "swing": (0.03, 1.2),
    "memory": (3.0, 1.0),  # the steps in which a swing fades to 1/e
    "shock": (0.05, 1.2),
    "season": (0.04, 1.5),  # the first harmonic
    "season decay": (0.8, 0.4),  # the power of the frequency by which the others are smaller
    "trend": (0.02, 0.7),  # in a year
    "holiday": (0.15, 1.0),
    "bends": (0.01, 1.0),
    "steadiness": (0.2, 0.7),  # the power of its events by which a series varies less
}
_REACH = 4.0
# Of a covariate's slope or switch: wide enough not to shrink it.
FREE_VARIANCE = 100.0
# In standard deviations: rarer than once in a century of days, or of weeks.
_OUTLYING, _BREAKING = 4.0, 4.0
_MOST_ROUNDS = 25
# After a break the level stays restless: by this share of the break's variance in a week, which
# halves in this many days.
_UNREST, _UNREST_LASTS = 0.02, 90
# In log-likelihood: what a break must gain, and a season on the dates after the first year.
_EARNS = 3.0
_MOST_SERIES = 100
# A step that expects more events than this is not empty by chance.
_NEVER_NONE = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Wandering:
    """Counts over (series, row) with the sizes of their dated parts."""

    counts: Floats
    expected: Floats
    dates: Ints  # of the rows
    last: int
    length: int  # of a step, in days
    columns: Floats
    parts: tuple[str, ...]  # the size that each column has, or "free"
    dispersion: float
    sizes: dict[str, float]
    logs: Floats
    # The variances that single steps and single rows have besides.
    breaks: dict[int, float] = field(default_factory=dict)
    outliers: dict[int, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        counts: Floats,
        expected: Floats,
        dates: Ints,
        steps: tuple[int, int],
        columns: dict[str, Floats],
        dispersion: float,
        *,
        shocks: bool = False,
    ) -> "Wandering":
        """Start from the priors' medians. `steps` is the last day, and the days in a step."""
        parts = tuple(name for name, each in columns.items() for _ in each.T)
        names = ["level", "swing", "memory", *["shock"] * shocks]
        names += ["steadiness"] * (len(counts) > 1) + ["season decay"] * ("season" in parts)
        names += [name for name in dict.fromkeys(parts) if _kind(name) in _PRIORS]
        return cls(
            counts=counts,
            expected=expected,
            dates=dates,
            last=steps[0],
            length=steps[1],
            columns=np.hstack([np.empty((len(dates), 0)), *columns.values()]),
            parts=parts,
            dispersion=dispersion,
            sizes={name: _PRIORS[_kind(name)][0] for name in names},
            logs=np.zeros(counts.shape),
        )

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """The steps that were observed, and each row's place among them."""
        return np.unique(
            -((self.last - self.dates) // self.length).astype(int), return_inverse=True
        )

    @cached_property
    def series(self) -> Series:
        """The arrays of the likelihood."""
        return Series(self.counts, self.expected, self.steps[1], self.columns, self.dispersion)

    @cached_property
    def posterior(self) -> Posterior:
        """The Gaussian approximation at the mode."""
        return self.series.mode(self.prior(self.sizes), self.logs)

    def prior(self, sizes: dict[str, float]) -> Prior:
        """Return the prior that some sizes stand for."""
        scale, gaps = self._scale(sizes)[:, None], np.diff(self.steps[0])
        drift = gaps * sizes["level"] ** 2 * self.length / YEAR + self._of_breaks
        variances = np.array([sizes.get(name, FREE_VARIANCE**0.5) ** 2 for name in self.parts])
        turns = 1 + np.arange(self.parts.count("season")) // 2
        variances[: len(turns)] /= turns ** (2.0 * sizes.get("season decay", 0))
        shocks = np.full(len(self.dates), sizes.get("shock", 1e-3) ** 2)
        shocks[list(self.outliers)] += list(self.outliers.values())
        swing = Chain.fading(scale * sizes["swing"] ** 2, np.exp(-gaps / sizes["memory"]))
        return Prior(Chain.walk(scale * drift), swing, variances, shocks)

    def chosen(self) -> "Wandering":
        """Choose the sizes, find the breaks of a single series, and keep a season that earns it."""
        if len(self.counts) > _MOST_SERIES:
            busiest = np.argsort(-self.expected.sum(1), kind="stable")[:_MOST_SERIES]
            found = self._part(series=busiest).chosen()
            return replace(
                self if "season" in found.parts else self._seasonless(), sizes=found.sizes
            )
        if np.ptp(self.dates) < 1.1 * YEAR:
            return self._seasonless()._fitted()
        found = self._fitted()
        if "season" not in self.parts:
            return found
        plain = found._seasonless()._tuned()
        earned = found._later_evidence(found) - plain._later_evidence(found)
        return found if earned > _EARNS else plain

    def walks(self, level: Floats, swing: Floats, coefficients: Floats, first: int) -> Walks:
        """Put solved values together with their uncertainty. The window began on `first`."""
        steps, calm = self.steps[0], 0.5 ** (self.length / _UNREST_LASTS)
        years = trend(self.last + self.length * steps, first, self.last)
        slopes = np.outer(years, np.array(self.parts) == "trend")
        both = scipy.sparse.kron(scipy.sparse.eye_array(len(steps)), np.ones((1, 2)))
        sums = scipy.sparse.hstack([both, scipy.sparse.csr_array(slopes)], format="csr")
        path = level + swing + coefficients @ slopes.T
        return Walks(
            first=first,
            last=self.last,
            length=self.length,
            steps=steps,
            level=level,
            swing=swing,
            coefficients=coefficients,
            covariance=self.posterior.last_covariance(),
            path=path - path.mean(1, keepdims=True),
            path_variance=self.posterior.variances(sums, centred=True),
            turns=self.parts.count("season") // 2,
            drift=self.sizes["level"] ** 2 * self.length / YEAR,
            unrest=float(self._unrest(steps[-1:])[0]),
            calm=calm,
            swing_variance=self.sizes["swing"] ** 2,
            memory=float(np.exp(-1 / self.sizes["memory"])),
            scale=self._scale(self.sizes),
        )

    def _scale(self, sizes: dict[str, float]) -> Floats:
        events = self.expected.sum(1) + 1
        typical = np.exp(np.average(np.log(events), weights=events))
        return np.asarray((events / typical).clip(0.02) ** -sizes.get("steadiness", 0))

    def _unrest(self, steps: Ints) -> Floats:
        """Return the variance that earlier breaks add to each of some steps."""
        since = (steps[:, None] - self.steps[0][1:][list(self.breaks)]) * self.length
        left = 0.5 ** (since.clip(0) / _UNREST_LASTS) * (since >= 0)
        sizes = np.array([size * (not self._at_a_gap(k)) for k, size in self.breaks.items()])
        return np.asarray(left @ sizes * _UNREST * self.length / 7)

    def _at_a_gap(self, k: int) -> bool:
        """Whether a break starts or ends a spell that had no events, and is over.

        That is lost records or a closure, and says nothing of how restless the level is.
        """
        events, expected = (np.bincount(self.steps[1], x[0]) for x in (self.counts, self.expected))
        near = slice(max(k - 1, 0), k + 3)
        return bool(events[-1] and np.any((events[near] == 0) & (expected[near] > _NEVER_NONE)))

    @cached_property
    def _of_breaks(self) -> Floats:
        variances = self._unrest(self.steps[0][1:])
        variances[list(self.breaks)] += list(self.breaks.values())
        return variances

    def _fitted(self) -> "Wandering":
        found = self._tuned()
        # A break hides smaller ones, by making all of the level look restless.
        for _ in range(3 if len(self.counts) == 1 else 0):
            if (wider := found._with_exceptions()) is found:
                break
            found = wider._tuned()
        return found

    def _tuned(self) -> "Wandering":
        """Find the most probable sizes, with the likelihood expanded at the last mode."""
        found, (centre, spread) = self, np.array([_PRIORS[_kind(k)] for k in self.sizes]).T

        def sizes(z: Floats) -> dict[str, float]:
            return dict(zip(self.sizes, (centre * np.exp(spread * z)).tolist(), strict=True))

        def loss(z: Floats, logs: Floats) -> float:
            return float(z @ z / 2 - Posterior(self.series, self.prior(sizes(z)), logs).evidence)

        for _ in range(3):
            start, logs = np.log([*found.sizes.values()] / centre) / spread, found.posterior.logs
            best = scipy.optimize.minimize(
                loss,
                start,
                args=(logs,),
                method="SLSQP",
                bounds=[(-_REACH, _REACH)] * len(start),
                options={"eps": 1e-4, "ftol": 0.02, "maxiter": 40},
            )
            found = replace(self, sizes=sizes(best.x), logs=logs)
            if loss(start, logs) - best.fun < 2:
                break
        return found

    def _with_exceptions(self) -> "Wandering":
        """Give a variance of its own to each step or row that the others cannot explain."""
        found = self
        for _ in range(_MOST_ROUNDS):
            law = found.posterior
            jumps, sizes = _jumps(law)
            rows = _outlying(law)
            jumps[list(found.breaks)], rows[list(found.outliers)] = 0, 0
            # One odd step at the very end is as likely a storm as a new level.
            jumps[-1:] = 0
            if len(odd := np.flatnonzero(rows > jumps.max(initial=_OUTLYING))):
                ratio = (self.counts[0] + 0.5) / (self.expected[0] * np.exp(law.smooth[0]) + 0.5)
                more = dict(zip(odd.tolist(), np.log(ratio[odd]) ** 2, strict=True))
                found = replace(found, outliers=found.outliers | more, logs=law.logs)
            elif jumps.max(initial=0) > _BREAKING:
                k = int(jumps.argmax())
                broken = replace(found, breaks=found.breaks | {k: sizes[k] ** 2}, logs=law.logs)
                # Among few events, a z-score is large by chance.
                if broken.posterior.whole_evidence - law.whole_evidence < _EARNS:
                    break
                found = broken
            else:
                break
        return found

    def _seasonless(self) -> "Wandering":
        skipped = self.parts.count("season")
        sizes = {k: each for k, each in self.sizes.items() if k not in ("season", "season decay")}
        columns = self.columns[:, skipped:]
        return replace(self, columns=columns, parts=self.parts[skipped:], sizes=sizes)

    def _part(self, series: Ints) -> "Wandering":
        counts, expected, logs = (each[series] for each in (self.counts, self.expected, self.logs))
        return replace(self, counts=counts, expected=expected, logs=logs)

    def _later_evidence(self, at: "Wandering") -> float:
        """Return the log-likelihood of forecasts of the dates after the first year."""
        prior, logs = self.prior(self.sizes), at.posterior.logs
        early = self.expected * (self.dates < self.dates[0] + YEAR)
        whole, first = self.series, replace(self.series, expected=early)
        return Posterior(whole, prior, logs).evidence - Posterior(first, prior, logs).evidence


def _kind(name: str) -> str:
    return name.partition(":")[0]


def _jumps(law: Posterior) -> tuple[Floats, Floats]:
    """Return the z-score of a free jump at each step of the level, and its size."""
    stiffness = law.prior.level.steps[0]
    size = law.states[0].size
    levels = scipy.sparse.eye_array(size, size + law.coefficients.shape[1], format="csr")[::2]
    known = stiffness * (1 - stiffness * law.variances(levels[1:] - levels[:-1])[0])
    pull = stiffness * np.diff(law.states[0, :, 0])
    known = np.where(known > 1e-6, known, np.inf)
    return np.abs(pull) / np.sqrt(known), (pull / known).clip(-2, 2)


def _outlying(law: Posterior) -> Floats:
    """Return each row's z-score. The deviance keeps a small count's skew from passing for one."""
    series = law.series
    mean = series.expected[0] * np.exp(law.smooth[0])
    deviance = 2 * scipy.special.kl_div(series.counts[0], mean).clip(0) / series.dispersion
    return np.minimum(np.abs(law.surprises[0]), np.sqrt(deviance))
