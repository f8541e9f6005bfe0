"""From a first optimum to a checked one: noise levels, a fine enough mesh, and the verdict.

The checks hold the smooth against the exact solution at the same θ, which shares no code with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from data2ld.engine.inference.covariance import correlation, distance, out_of_balance
from data2ld.engine.inference.fits import Fits
from data2ld.engine.inference.identify import (
    BlindSpot,
    find_blind_spots,
    influence,
    pinned,
    report_blind_spots,
)
from data2ld.engine.kernels.lanes import Array, Indices, Mask
from data2ld.engine.kernels.trust_region import CONVERGED, NOT_FINITE, Searches
from data2ld.engine.shooting.course import needs_levels
from data2ld.engine.shooting.shooter import least_squares, unknown_scales
from data2ld.engine.smoothing.basis import is_periodic
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.ladder import TIGHT, UNSETTLED
from data2ld.engine.smoothing.solution import SmoothSolutions

UNBALANCED, UNRESOLVED = -2, -3  # further states of a job
_AGREED = 0.03  # standard errors
_SUSPECT = 0.7
_LOCKED = 2.0
_MESSAGES = {
    UNSETTLED: "The estimates still moved at the top of the ladder. Try start values, or the method nls.",
    UNBALANCED: 'The noise levels of the series did not settle. Try noise = "shared", with weights.',
    UNRESOLVED: "The finest mesh does not resolve the solution, which may be very stiff. Try the method nls.",
}

Solve = Callable[[Jobs], object]


class Exact(NamedTuple):
    """The exact solution at the jobs' θ, with the initial values that fit best."""

    unknowns: Array
    normal: Array


def at_fixed_gamma(family: Family, evaluations: int = 200) -> Solve:
    return lambda jobs: family.minimise(jobs, TIGHT, evaluations)


def balance(family: Family, jobs: Jobs, solve: Solve) -> None:
    """Weight each series by its own noise level, and solve again, until the two agree."""
    rows = np.flatnonzero(jobs.state != NOT_FINITE) if jobs.precision.shape[1] > 1 else np.arange(0)
    for _ in range(60):
        if not len(rows):
            return
        own = jobs[rows]
        wanted = family.assess(own).errors.precision()
        moving = out_of_balance(own.precision, wanted)
        rows, own = rows[moving], own[moving]
        own.precision = wanted[moving]
        solve(own)
        jobs[rows] = own
    jobs.state[rows] = UNBALANCED


def _is_stable(family: Family, rows: Indices, precision: Array, exact: Exact) -> Mask:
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
    exact = Exact(np.zeros((len(jobs), size)), np.zeros((len(jobs), size + 1, size + 1)))
    rows, (agreed, confirmed) = np.arange(len(jobs)), np.zeros((2, len(jobs)), bool)
    while True:
        own = jobs[rows]
        check, _ = least_squares(sample, own.source, own.theta, own.precision, level=1)
        exact.unknowns[rows], exact.normal[rows] = check.theta, check.normal
        if not family.automatic:
            return exact
        if at_limit:
            verified, better = _verify(family, own, check)
            jobs.state[rows[verified & (own.state != UNBALANCED)]] = CONVERGED
            if agreed.any() and not needs_levels(family.design):
                agreed &= ~_is_stable(family, own.source, own.precision, Exact(check.theta, check.normal))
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
            agreed &= np.abs(fine.rss - jobs.rss[rows]) < 0.3 * variance + 0.003 * fine.rss * (
                fine.precision.shape[1] > 1
            )
        jobs[rows] = fine


def _blind_spots(family: Family, jobs: Jobs, exact: Exact) -> dict[int, BlindSpot]:
    """Those of the exact solution, which a finite λ blurs; or the smooth's own, where that is unstable."""
    sample, stable = family.sample, _is_stable(family, jobs.source, jobs.precision, exact)
    scales = unknown_scales(sample, sample.rows)
    found = find_blind_spots(sample, jobs.precision, exact.unknowns, scales, exact.normal[:, 1:, 1:])
    found = {row: spot for row, spot in found.items() if stable[row]}
    if not stable.all():
        own = find_blind_spots(sample, jobs.precision, jobs.theta, sample.scale, jobs.normal[:, 1:, 1:])
        found |= {row: spot for row, spot in own.items() if not stable[row]}
    return found


def _check_basis(family: Family, jobs: Jobs, exact: Exact, fits: Fits) -> None:
    """A basis that can follow the equation fits no worse than the exact solution, and nears it as λ grows."""
    sample, design = family.sample, family.design
    best, _ = least_squares(
        sample, jobs.source, exact.unknowns, jobs.precision, level=1, tolerance=0.05, most_evaluations=40
    )
    variance = sample.variance(jobs.source, jobs.precision, best.normal[:, 0, 0])
    free = design.free_values
    worse = (jobs.rss - best.normal[:, 0, 0]) / variance > (free + 6 * np.sqrt(2 * free) + 20) * (
        1 + 20 / design.freedom
    )
    shift = (np.abs(best.theta[:, : jobs.theta.shape[1]] - jobs.theta) / fits.stderr()).max(
        axis=1, initial=0.0
    )
    shift[(family.slack(jobs) > 1) | (best.state != CONVERGED) | is_periodic(design)] = 0.0
    fix = "Remove [basis], or add breaks and repeat those at jumps."
    fits.reject(worse, f"The fit is locked on its basis: the exact solution fits far better. {fix}")
    fits.reject(shift > _LOCKED, f"The fit is locked on its basis, which biases the estimates. {fix}")
    for row in np.flatnonzero(shift > _SUSPECT):
        fits.warn(
            row,
            f"The basis moves an estimate by {shift[row]:.1f} standard errors. {fix}",
        )
    fits.diagnostics["basis_shift"] = shift


def near_least(candidates: Jobs, score: Array, margin: float) -> Mask:
    """Whether each score is within `margin` of the least of its data set."""
    score, least = np.where(np.isnan(score), np.inf, score), np.full(candidates.source.max() + 1, np.inf)
    np.minimum.at(least, candidates.source, score)
    return np.asarray(score <= least[candidates.source] + margin)


def best_of(candidates: Jobs, score: Array, margin: float) -> Jobs:
    """For each data set, the first candidate that is near the least score. All their work counts."""
    good = np.flatnonzero(near_least(candidates, score, margin))
    best = candidates[good[np.unique(candidates.source[good], return_index=True)[1]]]
    best.work = np.bincount(candidates.source, candidates.work)[best.source].astype(np.float64)
    return best


def by_gcv(family: Family, candidates: Jobs) -> Jobs:
    """A candidate whose search converged goes before any other."""
    score = np.log(family.assess(candidates).gcv(candidates.precision, len(family.design.times)))
    return best_of(candidates, score + 1e4 * (candidates.state != CONVERGED), 0.0)


def smooth_fits(family: Family, jobs: Jobs, exact: Exact, trail: list[Jobs] | None = None) -> Fits:
    """`jobs` has one for each data set, in order."""
    blind = _blind_spots(family, jobs, exact)
    held = pinned(blind, jobs.theta.shape)
    wrongly_held, jobs.held = jobs.held.sum(axis=1) > held.sum(axis=1), held
    assessed = family.assess(jobs)
    found = assessed.errors
    solutions = SmoothSolutions(family, jobs, found, trail)
    fits = Fits(
        family.sample,
        solutions,
        jobs.theta,
        found.covariance,
        found.variance,
        assessed.squares,
        found.freedom,
        jobs.work,
    )
    fits.diagnostics = {
        "rho": 1 / (1 + np.exp(-jobs.gamma[:, 0])),
        "smoother_df": assessed.smoother_df,
        "gcv": assessed.gcv(jobs.precision, len(family.design.times)),
    }
    fits.judge(jobs.state)
    for state, message in _MESSAGES.items():
        fits.reject(jobs.state == state, message)
    fits.reject(wrongly_held, "A parameter has no effect at the start values. Give others.")
    report_blind_spots(fits, blind)
    if not family.automatic:
        _check_basis(family, jobs, exact, fits)
    return fits
