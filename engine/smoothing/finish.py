"""From a first optimum to a checked one: noise levels, a fine enough mesh, and the verdict.

The checks hold the smooth against the exact solution at the same θ, which shares no code with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from data2ld.engine.inference.covariance import distance, out_of_balance
from data2ld.engine.inference.fits import Fits
from data2ld.engine.inference.identify import (
    BlindSpot,
    find_blind_spots,
    influence,
    pinned,
    report_blind_spots,
)
from data2ld.engine.kernels.lanes import Array, Indices
from data2ld.engine.kernels.trust_region import CONVERGED, NOT_FINITE
from data2ld.engine.shooting.shooter import least_squares, unknown_scales
from data2ld.engine.smoothing.basis import is_periodic
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.ladder import TIGHT, UNSETTLED
from data2ld.engine.smoothing.solution import SmoothSolutions

UNBALANCED, UNRESOLVED = -2, -3  # further states of a job
_AGREED = 0.03  # standard errors
_SUSPECT, _LOCKED = (
    0.7,
    2.0,
)  # standard errors between a fit on the user's basis and that of the exact solution
_MESSAGES = {
    UNSETTLED: "The estimates were still moving at the top of the ladder. Try start values, or the method nls.",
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


def refine(family: Family, jobs: Jobs, solve: Solve, at_limit: bool = False) -> Exact:
    """Halve each automatic mesh until θ stays put; or, `at_limit`, until it is the exact solution's optimum."""
    sample, size = family.sample, jobs.theta.shape[1] + family.design.free_values
    exact = Exact(np.zeros((len(jobs), size)), np.zeros((len(jobs), size + 1, size + 1)))
    rows, agreed = np.arange(len(jobs)), np.zeros(len(jobs), bool)
    while True:
        own = jobs[rows]
        check, _ = least_squares(sample, own.source, own.theta, own.precision, level=1)
        exact.unknowns[rows], exact.normal[rows] = check.theta, check.normal
        if not family.automatic:
            return exact
        variance = sample.variance(own.source, own.precision, own.rss)
        if at_limit:
            verified = (check.remaining < _AGREED**2) & (
                np.abs(check.normal[:, 0, 0] - own.rss) < 0.5 * variance
            )
            jobs.state[rows[verified & (own.state != UNBALANCED)]] = CONVERGED
            agreed |= verified
        doubtful = ~agreed & (own.state != NOT_FINITE)
        if not doubtful.any():
            return exact
        hopeless = doubtful & (
            (own.level >= family.finest_level) | ((own.state != CONVERGED) & (own.level > 2))
        )
        jobs.state[rows[hopeless & (own.state == CONVERGED)]] = UNRESOLVED
        rows, variance = rows[doubtful & ~hopeless], variance[doubtful & ~hopeless]
        if not len(rows):
            return exact
        coarse, fine = jobs[rows], jobs[rows]
        fine.level += 1
        solve(fine)
        balance(family, fine, solve)
        jobs[rows] = fine
        agreed = distance(fine.theta - coarse.theta, fine.normal[:, 1:, 1:], variance) < _AGREED
        if at_limit:
            agreed &= np.abs(fine.rss - coarse.rss) < 0.3 * variance + 0.01 * fine.rss * (
                fine.precision.shape[1] > 1
            )


def _blind_spots(family: Family, jobs: Jobs, exact: Exact) -> dict[int, BlindSpot]:
    """Those of the exact solution, which a finite λ blurs; or the smooth's own, where that is unstable."""
    sample, information = family.sample, exact.normal[:, 1:, 1:]
    scales = unknown_scales(sample, sample.rows)
    sizes = np.maximum(scales, np.abs(exact.unknowns))
    stable = (influence(sample, jobs.precision, information, sizes) < 1e10).all(axis=1)
    stable &= np.isfinite(exact.normal[:, 0, 0])
    found = find_blind_spots(sample, jobs.precision, exact.unknowns, scales, information)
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
            f"The basis moves an estimate by {shift[row]:.1f} standard errors from the exact solution's. {fix}",
        )
    fits.diagnostics["basis_shift"] = shift


def best_of(candidates: Jobs, score: Array, margin: Array | float, total: int) -> Jobs:
    """For each data set, the first candidate whose score is within `margin` of the least. All work counts."""
    score = np.where(np.isnan(score), np.inf, score)
    least = np.full(total, np.inf)
    np.minimum.at(least, candidates.source, score)
    good: Indices = np.flatnonzero(~(score > least[candidates.source] + margin))
    best = candidates[good[np.unique(candidates.source[good], return_index=True)[1]]]
    best.work = np.bincount(candidates.source, candidates.work, total)[best.source]
    return best


def by_gcv(family: Family, candidates: Jobs) -> Jobs:
    """A candidate whose search converged goes before any other."""
    score = np.log(family.assess(candidates).gcv(candidates.precision, len(family.design.times)))
    return best_of(candidates, score + 1e4 * (candidates.state != CONVERGED), 0.0, len(family.sample.rows))


def smooth_fits(family: Family, jobs: Jobs, exact: Exact, trail: list[Jobs] | None = None) -> Fits:
    """`jobs` has one for each data set, in order."""
    blind = _blind_spots(family, jobs, exact)
    held = pinned(blind, jobs.theta.shape)
    assessed = family.assess(jobs, held)
    found = assessed.errors
    solutions = SmoothSolutions(family, jobs, found, held, trail)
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
    report_blind_spots(fits, blind)
    if not family.automatic:
        _check_basis(family, jobs, exact, fits)
    return fits
