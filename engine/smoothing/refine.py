"""From a first optimum to a checked one: the series' noise levels, and a fine enough mesh.

The checks hold the smooth against the exact solution, which shares no solver with it.
"""

from collections.abc import Callable

import numpy as np

from data2ld.engine.base.arrays import Array, Mask
from data2ld.engine.inference.covariance import distance, invert
from data2ld.engine.inference.identify import influence
from data2ld.engine.inference.verdicts import UNBALANCED
from data2ld.engine.kernels.trust_region import CONVERGED, NOT_FINITE
from data2ld.engine.likelihood.objective import Optima
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.ladder import TIGHT

UNRESOLVED = -3  # a further state of a job
_AGREED = 0.03  # standard errors

Solve = Callable[[Jobs], object]


def at_fixed_gamma(family: Family, evaluations: int = 200) -> Solve:
    return lambda jobs: family.minimise(jobs, TIGHT, evaluations)


def is_stable(family: Family, exact: Optima) -> Mask:
    """Whether the exact solution can be trusted: a mode that grows fast enough drowns it in rounding."""
    sizes = np.maximum(family.sample.scales(exact.source), np.abs(exact.points))
    effects = influence(family.sample, exact.source, exact.precision, exact.quadratic.information, sizes)
    return np.asarray((effects < 1e12).all(axis=1) & np.isfinite(exact.rss))


def _verify(family: Family, jobs: Jobs, check: Optima) -> tuple[Mask, Array]:
    """Whether each θ is an optimum of the exact solution, with the same RSS; and the optimum near it."""
    rss, better = check.rss, check.points.copy()
    variance, gain = family.sample.variance(jobs.source, jobs.precision, jobs.rss), check.remaining.copy()
    if len(rows := np.flatnonzero((gain > _AGREED**2) & (check.state != NOT_FINITE))):
        best = family.objective.resume(check[rows], tolerance=0.003, evaluations=30)
        gain[rows], better[rows] = (rss[rows] - best.rss) / variance[rows], best.points
    return (gain <= _AGREED**2) & (np.abs(rss - jobs.rss) < 0.5 * variance), better[:, : jobs.theta.shape[1]]


def _same_errors(family: Family, jobs: Jobs, check: Optima) -> Mask:
    """A mesh can place the optimum well, yet misjudge its depth or curvature. A finer one mends that."""
    own, exact = (
        invert(x).diagonal()[:, : jobs.theta.shape[1]]
        for x in (jobs.information, check.quadratic.information)
    )
    noise = family.sample.variance(jobs.source, jobs.precision, jobs.rss)
    return np.asarray(
        (np.abs(own - exact) <= 0.06 * exact).all(axis=1) & (np.abs(check.rss - jobs.rss) < 0.08 * noise)
    )


def refine(family: Family, jobs: Jobs, solve: Solve, at_limit: bool = False) -> Optima:
    """Halve each automatic mesh until θ stays put; `at_limit`, until the exact solution confirms it.

    Returns the exact solution at the jobs' θ, with the initial values that fit best. On a user's basis it is
    instead the exact solution's optimum near that θ.
    """
    sample, objective = family.sample, family.objective
    if not family.automatic:
        return objective.minimise(jobs.source, jobs.theta, jobs.precision, tolerance=0.15, evaluations=40)
    exact = check = objective.evaluate(jobs.source, jobs.theta, jobs.precision)
    rows, (agreed, confirmed) = np.arange(len(jobs)), np.zeros((2, len(jobs)), bool)
    while True:
        own = jobs[rows]
        if at_limit:
            verified, better = _verify(family, own, check)
            jobs.state[rows[verified & (own.state != UNBALANCED)]] = CONVERGED
            if agreed.any():
                agreed &= ~is_stable(family, check)
            agreed |= verified & (confirmed[rows] | _same_errors(family, own, check))
            confirmed[rows] = verified
            moved = own.held.any(axis=1, keepdims=True)  # perhaps at a value that no optimum has
            own.theta = np.where(moved, better, own.theta)
        doubtful = ~agreed & (own.state != NOT_FINITE)
        if not doubtful.any():
            return exact
        hopeless = (own.halvings >= family.most_halvings) | ((own.state != CONVERGED) & (own.halvings > 2))
        jobs.state[rows[doubtful & hopeless & (own.state == CONVERGED) & ~confirmed[rows]]] = UNRESOLVED
        rows, fine = rows[doubtful & ~hopeless], own[doubtful & ~hopeless]
        if not len(rows):
            return exact
        fine.halvings += 1
        solve(fine)
        family.balance(fine, solve)
        variance = sample.variance(fine.source, fine.precision, fine.rss)
        agreed = distance(fine.theta - jobs.theta[rows], fine.information, variance) < _AGREED
        if at_limit:
            reweighted = 0.01 * fine.rss * (fine.precision.shape[1] > 1)
            agreed &= np.abs(fine.rss - jobs.rss[rows]) < 0.3 * variance + reweighted
        jobs[rows] = fine
        exact[rows] = check = objective.evaluate(fine.source, fine.theta, fine.precision)
