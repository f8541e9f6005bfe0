"""From a first optimum to a checked one: the series' noise levels, and a fine enough mesh.

The checks hold the smooth against the exact solution, which shares no solver with it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.inference.covariance import correlation, distance
from data2ld.engine.inference.identify import influence
from data2ld.engine.kernels.trust_region import CONVERGED, NOT_FINITE, Searches
from data2ld.engine.propagate.course import needs_levels
from data2ld.engine.propagate.shooter import least_squares, unknown_scales
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.ladder import TIGHT

UNBALANCED, UNRESOLVED = -2, -3  # further states of a job
_AGREED = 0.03  # standard errors

Solve = Callable[[Jobs], object]


class Exact(NamedTuple):
    """The exact solution at the jobs' θ, with the initial values that fit best.

    On a user's basis it is instead the exact solution's optimum near that θ.
    """

    unknowns: Array
    normal: Array
    state: Indices


def at_fixed_gamma(family: Family, evaluations: int = 200) -> Solve:
    return lambda jobs: family.minimise(jobs, TIGHT, evaluations)


def balance(family: Family, jobs: Jobs, solve: Solve) -> None:
    """Weight each series by its own noise level, and solve again, until the two agree."""
    rows = np.flatnonzero(jobs.state != NOT_FINITE) if jobs.precision.shape[1] > 1 else np.arange(0)
    for _ in range(60):
        if not len(rows):
            return
        own = jobs[rows]
        found = family.assess(own).errors
        wanted, moving = found.precision(), found.unbalanced(own.precision)
        rows, own = rows[moving], own[moving]
        own.precision = wanted[moving]
        solve(own)
        jobs[rows] = own
    jobs.state[rows] = UNBALANCED


def is_stable(family: Family, rows: Indices, precision: Array, exact: Exact) -> Mask:
    """Whether the exact solution can be trusted: a mode that grows fast enough drowns it in rounding."""
    sizes = np.maximum(unknown_scales(family.sample, rows), np.abs(exact.unknowns))
    effects = influence(family.sample, rows, precision, exact.normal[:, 1:, 1:], sizes)
    return np.asarray((effects < 1e12).all(axis=1) & np.isfinite(exact.normal[:, 0, 0]))


def _verify(family: Family, jobs: Jobs, check: Searches) -> tuple[Mask, Array]:
    """Whether each θ is an optimum of the exact solution, with the same RSS; and the optimum near it."""
    sample, rss, better = family.sample, check.normal[:, 0, 0], check.theta.copy()
    variance, gain = sample.variance(jobs.source, jobs.precision, jobs.rss), check.remaining.copy()
    if len(rows := np.flatnonzero((gain > _AGREED**2) & (check.state != NOT_FINITE))):
        best, _ = least_squares(
            sample,
            jobs.source[rows],
            better[rows],
            jobs.precision[rows],
            level=1,
            tolerance=0.003,
            most_evaluations=30,
        )
        gain[rows], better[rows] = (rss[rows] - best.normal[:, 0, 0]) / variance[rows], best.theta
    return (gain <= _AGREED**2) & (np.abs(rss - jobs.rss) < 0.5 * variance), better[:, : jobs.theta.shape[1]]


def _same_errors(family: Family, jobs: Jobs, check: Searches) -> Mask:
    """A mesh can place the optimum well, yet misjudge its depth or curvature. A finer one mends that."""
    variances = []
    for normal in (jobs.normal, check.normal):
        scaled, units = correlation(normal[:, 1:, 1:])
        variances.append(
            (np.linalg.inv(scaled).diagonal(axis1=1, axis2=2) * units**2)[:, : jobs.theta.shape[1]]
        )
    noise = family.sample.variance(jobs.source, jobs.precision, jobs.rss)
    same = (np.abs(variances[0] - variances[1]) <= 0.06 * variances[1]).all(axis=1)
    return np.asarray(same & (np.abs(check.normal[:, 0, 0] - jobs.rss) < 0.08 * noise))


def refine(family: Family, jobs: Jobs, solve: Solve, at_limit: bool = False) -> Exact:
    """Halve each automatic mesh until θ stays put; `at_limit`, until the exact solution confirms it."""
    sample, size = family.sample, jobs.theta.shape[1] + family.design.free_values
    if not family.automatic:
        limits: dict[str, Any] = {"level": 1, "tolerance": 0.15, "most_evaluations": 40}
        best, _ = least_squares(sample, jobs.source, jobs.theta, jobs.precision, **limits)
        return Exact(best.theta, best.normal, best.state)
    exact = Exact(np.zeros((len(jobs), size)), np.zeros((len(jobs), size + 1, size + 1)), jobs.state.copy())
    rows, (agreed, confirmed) = np.arange(len(jobs)), np.zeros((2, len(jobs)), bool)
    while True:
        own = jobs[rows]
        check, _ = least_squares(sample, own.source, own.theta, own.precision, level=1)
        exact.unknowns[rows], exact.normal[rows] = check.theta, check.normal
        if at_limit:
            verified, better = _verify(family, own, check)
            jobs.state[rows[verified & (own.state != UNBALANCED)]] = CONVERGED
            if agreed.any() and not needs_levels(family.design):
                agreed &= ~is_stable(
                    family, own.source, own.precision, Exact(check.theta, check.normal, check.state)
                )
            agreed |= verified & (confirmed[rows] | _same_errors(family, own, check))
            confirmed[rows] = verified
            moved = own.held.any(axis=1, keepdims=True)  # perhaps at a value that no optimum has
            own.theta = np.where(moved, better, own.theta)
        doubtful = ~agreed & (own.state != NOT_FINITE)
        if not doubtful.any():
            return exact
        hopeless = (own.level >= family.finest_level) | ((own.state != CONVERGED) & (own.level > 2))
        jobs.state[rows[doubtful & hopeless & (own.state == CONVERGED) & ~confirmed[rows]]] = UNRESOLVED
        rows, fine = rows[doubtful & ~hopeless], own[doubtful & ~hopeless]
        if not len(rows):
            return exact
        fine.level += 1
        solve(fine)
        balance(family, fine, solve)
        variance = sample.variance(fine.source, fine.precision, fine.rss)
        agreed = distance(fine.theta - jobs.theta[rows], fine.normal[:, 1:, 1:], variance) < _AGREED
        if at_limit:
            reweighted = 0.01 * fine.rss * (fine.precision.shape[1] > 1)
            agreed &= np.abs(fine.rss - jobs.rss[rows]) < 0.3 * variance + reweighted
        jobs[rows] = fine
