"""Least squares from a start to the nearest optimum, in the terms that make that easiest.

What enters linearly is solved for at every trial (Golub & Pereyra 1973), and rates step in their logarithms.
A logarithm cannot change its sign or reach a bound at 0, so plain steps follow.
"""

from typing import Any

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.likelihood.objective import Objective, Optima, Steering
from data2ld.engine.problem.sample import Sample
from data2ld.engine.search.growth import is_explosive
from data2ld.engine.search.pool import Pool
from data2ld.engine.search.roles import roles
from data2ld.engine.search.sampling import visible_steps

ROUGH, FINE = 0.03, 1e-5  # standard errors
_BY_RATIO, _PLAIN, _BRIEF = 50, 10, 2  # evaluations
_UNFETTERED = 1e3  # times their scale, so that linear unknowns take no room in the trust region


def is_poor(sample: Sample, optima: Optima) -> Mask:
    """Whether a series' residuals are larger, beyond chance, than the scatter between its neighbours."""
    counts = sample.design.counts
    variance = optima.groups.value * len(sample.design.times) / (counts * sample.design.freedom)
    return np.asarray(~(variance < (1.2 + 4 / np.sqrt(counts)) * sample.roughness[optima.source]).all(axis=1))


class Descent:
    """`evaluations` limits each descent. `spent` counts the solutions that each data set has taken."""

    def __init__(self, objective: Objective, evaluations: int) -> None:
        self.objective, self.sample, self.design = objective, objective.sample, objective.design
        self.evaluations, self.roles = evaluations, roles(self.design)
        self._steps = visible_steps(self.design)
        self.spent = np.zeros(len(self.sample.rows))

    def run(
        self, rows: Indices, points: Array, precision: Array | None, most: int, *, by_ratio: bool, **how: Any
    ) -> Optima:
        linear, scale = self.roles.linear, self.sample.scales(rows)
        how = {"tolerance": ROUGH, "evaluations": min(most, self.evaluations)} | how
        how["scale"] = np.where(linear, _UNFETTERED * np.maximum(scale, np.abs(points)), scale)
        how["linear"] = linear if linear.any() else None
        how["logarithmic"] = self.roles.logarithmic if by_ratio else None
        found = self.objective.minimise(rows, points, precision, **how)
        np.add.at(self.spent, rows, found.evaluations * (1 + linear.any()))
        return found

    def _first(self, rows: Indices, theta: Array, most: int, steps: float) -> Optima:
        points, (linear, starting, *_) = self.design.unknowns.points(theta), self.roles
        if (linear != starting).any():  # as for gains on states with free initial values
            for mask in (linear, starting):
                points = self.objective.minimise(rows, points, linear=mask, steps=steps).points
        return self.run(rows, points, None, most, by_ratio=True, steps=steps)

    def explore(self, rows: Indices, theta: Array, patient: bool = False) -> Pool:
        """Unless `patient`, coefficients that vary are not followed far faster than the data could show."""
        steps = Steering().steps if patient else self._steps
        found = self._first(rows, theta, _BY_RATIO, steps)
        found = self.run(rows, found.points, None, _PLAIN, by_ratio=False, steps=steps)
        self.objective.settle(found, tolerance=ROUGH, evaluations=min(_PLAIN, self.evaluations), steps=steps)
        return self.pool(found)

    def screen(self, rows: Indices, starts: Array, count: int) -> Array:
        """Of `starts` (rows, m, P), the `count` that fit best after a step."""
        given, rss = np.isfinite(starts).all(axis=2), np.full(starts.shape[:2], np.inf)
        found = self._first(rows[np.nonzero(given)[0]], starts[given], _BRIEF, self._steps)
        starts = starts.copy()
        starts[given], rss[given] = found.points[:, self.design.unknowns.theta], found.rss
        return np.take_along_axis(starts, rss.argsort(axis=1, kind="stable")[:, :count, None], axis=1)

    def finish(self, rows: Indices, points: Array, precision: Array) -> Optima:
        """To the very optimum."""
        half = self.evaluations // 2 + 1
        found = self.run(rows, points, precision, half, by_ratio=True, tolerance=FINE)
        found = self.run(rows, found.points, precision, half, by_ratio=False, tolerance=FINE)
        self.objective.settle(found, tolerance=FINE, evaluations=self.evaluations)
        return found

    def pool(self, found: Optima) -> Pool:
        score, fresh = -2 * self.objective.loglik(found), np.ones(len(found), bool)
        checks = (
            found.state == CONVERGED,
            is_poor(self.sample, found),
            is_explosive(self.design, found.points),
        )
        return Pool(found.source, found.points, found.precision, np.fmin(score, np.inf), *checks, fresh)

    def residuals(self, pool: Pool) -> Array:
        return np.asarray(self.sample.values[pool.source] - self.objective.propagator.values(pool.points))
