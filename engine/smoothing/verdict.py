"""The standard errors, status and warnings of smoothing fits."""

import numpy as np

from data2ld.engine.inference.doubts import report_blind_spots
from data2ld.engine.inference.fits import UNSETTLED_NOISE, Fits
from data2ld.engine.inference.identify import (
    BlindSpot,
    find_blind_spots,
    pinned,
)
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.propagate.shooter import unknown_scales
from data2ld.engine.smoothing.basis import is_periodic
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.ladder import UNSETTLED
from data2ld.engine.smoothing.refine import UNBALANCED, UNRESOLVED, Exact, is_stable
from data2ld.engine.smoothing.solution import SmoothSolutions

_SUSPECT = 0.5  # standard errors between a fit on the user's basis and that of the exact solution
_LOCKED = 2.0
_MESSAGES = {
    UNSETTLED: "The estimates still moved at the top of the ladder. Try start values, or the method nls.",
    UNBALANCED: UNSETTLED_NOISE,
    UNRESOLVED: "The finest mesh does not resolve the solution, which may be very stiff. Try the method nls.",
}


def _blind_spots(family: Family, jobs: Jobs, exact: Exact) -> dict[int, BlindSpot]:
    """Those of the exact solution, which a finite λ blurs; or the smooth's own, where that is unstable."""
    sample, stable = family.sample, is_stable(family, jobs.source, jobs.precision, exact)
    scales = unknown_scales(sample, sample.rows)
    found = find_blind_spots(sample, jobs.precision, exact.unknowns, scales, exact.normal[:, 1:, 1:])
    found = {row: spot for row, spot in found.items() if stable[row]}
    if not stable.all():
        own = find_blind_spots(sample, jobs.precision, jobs.theta, sample.scale, jobs.normal[:, 1:, 1:])
        found |= {row: spot for row, spot in own.items() if not stable[row]}
    return found


def _check_basis(family: Family, jobs: Jobs, exact: Exact, fits: Fits) -> None:
    """A basis that can follow the equation fits no worse than the exact solution, and nears it as λ grows."""
    design, rss, free = family.design, exact.normal[:, 0, 0], family.design.free_values
    chance = (free + 6 * np.sqrt(2 * free) + 20) * (1 + 20 / design.freedom)  # a χ² beyond all doubt
    worse = jobs.rss - rss > chance * family.sample.variance(jobs.source, jobs.precision, rss)
    shifts = np.abs(exact.unknowns[:, : jobs.theta.shape[1]] - jobs.theta) / fits.stderr()
    comparable = ((exact.state == CONVERGED) | (rss < jobs.rss)) & (family.slack(jobs) < 1)
    shift = np.where(comparable & (not is_periodic(design)), shifts.max(axis=1, initial=0.0), 0.0)
    fix = "Remove [basis], or add breaks and repeat those at jumps."
    fits.reject(worse, f"The fit is locked on its basis: the exact solution fits far better. {fix}")
    fits.reject(shift > _LOCKED, f"The fit is locked on its basis, which biases the estimates. {fix}")
    for row in np.flatnonzero(shift > _SUSPECT):
        fits.warn(row, f"The basis moves an estimate by {shift[row]:.1f} standard errors. {fix}")
    fits.diagnostics["basis_shift"] = shift


def smooth_fits(family: Family, jobs: Jobs, exact: Exact, trail: list[Jobs] | None = None) -> Fits:
    """`jobs` has one for each data set, in order."""
    blind = _blind_spots(family, jobs, exact)
    held = pinned(blind, jobs.theta.shape)
    wrongly_held, jobs.held = jobs.held.sum(axis=1) > held.sum(axis=1), held
    assessed = family.assess(jobs)
    found = assessed.errors
    solutions = SmoothSolutions(family, jobs, found, trail)
    fits = Fits(family.sample, solutions, jobs.theta, found, assessed.squares, jobs.work)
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
