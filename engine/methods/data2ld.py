"""Data2LD (Carey & Ramsay 2021): profile the curve out of the fit, and raise ρ rung by rung."""

import math
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from data2ld.engine.inference.fits import Fits
from data2ld.engine.kernels.lanes import Indices
from data2ld.engine.kernels.trust_region import CONVERGED, NOT_FINITE
from data2ld.engine.methods._method import Method, Seeds, Stderr
from data2ld.engine.problem.dimensions import is_hard
from data2ld.engine.problem.sample import Sample
from data2ld.engine.shooting.shooter import least_squares
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.finish import at_fixed_gamma, balance, best_of, by_gcv, refine, smooth_fits
from data2ld.engine.smoothing.ladder import Ladder

# Further starts: the time scale's factor, the scatter, and how far from the foot to the span the climb begins.
_FURTHER = [(1.0, 1, 0.6), (0.3, 2, 0.3), (3.0, 3, 1.0), (0.1, 4, 0.6), (1.0, 5, 0.0), (0.3, 6, 1.0)]
_MISFIT = 2.5  # the residual variance, over that seen between neighbours, that calls for further starts


def _read_rho(given: Any) -> str | float:
    if isinstance(given, str) and given.strip().lower() in ("converge", "gcv"):
        return given.strip().lower()
    try:
        if 0 < float(given) < 1:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise ValueError(f'{given!r} is no value of rho. Give "converge", "gcv", or a number between 0 and 1.')


class Data2LD(Method):
    """`rho` is where the ladder stops: "converge" when θ has settled, "gcv" where GCV is least, or at a number.

    `stderr` is "model", for noise that is even within each series, or "sandwich".
    """

    name = "data2ld"
    rho: Annotated[Literal["converge", "gcv"] | float, PlainValidator(_read_rho)] = "converge"
    stderr: Stderr = "model"

    def _fit(self, sample: Sample, seeds: Seeds) -> Fits:
        family = Family(sample)
        ladder = Ladder(family, keep_trail=len(sample.rows) == 1)
        jobs = self._search(ladder)
        solve = partial(ladder.climb, near_top=True) if isinstance(self.rho, str) else at_fixed_gamma(family)
        balance(family, jobs, solve)
        exact = refine(family, jobs, solve, at_limit=isinstance(self.rho, str))
        if self.rho == "gcv":
            jobs, solve = _descend(ladder, jobs), at_fixed_gamma(family)
            exact = refine(family, jobs, solve)
        return smooth_fits(family, jobs, exact, ladder.trail)

    def _climb(self, ladder: Ladder, jobs: Jobs) -> Jobs:
        if isinstance(self.rho, str):
            ladder.climb(jobs)
        else:
            ladder.climb_to(jobs, math.log(self.rho) - math.log1p(-self.rho))
            at_fixed_gamma(ladder.family)(jobs)
        return jobs

    def _search(self, ladder: Ladder) -> Jobs:
        """One ladder from the start; and more where the model can have several minima, or the fit is poor."""
        family, sample = ladder.family, ladder.family.sample
        jobs = self._climb(ladder, family.jobs(sample.rows, sample.start))
        noise = (sample.roughness * jobs.precision).mean(axis=1)
        doubtful = (jobs.state != CONVERGED) | ~(jobs.rss < _MISFIT * noise * sample.design.freedom)
        rows = np.flatnonzero(doubtful | sample.design.keep("hard", partial(is_hard, sample.design)))
        if not len(rows) or not sample.design.parameters:
            return jobs
        further = self._climb(ladder, _further_starts(ladder, rows))
        # Among equal optima, the one nearest the start wins: the first of the further starts keeps to its basin.
        every = (
            further[np.arange(len(rows))]
            .followed_by(jobs)
            .followed_by(further[np.arange(len(rows), len(further))])
        )
        rss = every.rss.copy()
        if len(loose := np.flatnonzero(every.state != CONVERGED)):  # their curves may not follow the equation
            own = every[loose]
            rss[loose] = least_squares(sample, own.source, own.theta, own.precision, level=1)[0].normal[
                :, 0, 0
            ]
        variance = sample.variance(every.source, every.precision, rss)
        score = sample.design.freedom * np.log(variance) + 1.0 * (every.state != CONVERGED)
        return best_of(every, np.where(every.state == NOT_FINITE, np.inf, score), 0.05, len(sample.rows))


def _further_starts(ladder: Ladder, rows: Indices) -> Jobs:
    sample = ladder.family.sample
    starts = [
        sample.start[rows],
        *(sample.guess(rows, stretch, scatter)[0] for stretch, scatter, _ in _FURTHER),
    ]
    jobs = ladder.family.jobs(np.tile(rows, len(starts)), np.concatenate(starts))
    jobs.height = (
        np.repeat([1.0, *(share for _, _, share in _FURTHER)], len(rows)) * ladder.span_height[jobs.source]
    )
    return jobs


def _descend(ladder: Ladder, top: Jobs) -> Jobs:
    """Come down from the top in half steps, and take the rung where GCV is least."""
    rungs, jobs = top, top
    while len(jobs := jobs[jobs.height >= ladder.step / 2]):
        ladder.place(jobs, jobs.height - ladder.step / 2)
        jobs.work[:] = 0.0
        at_fixed_gamma(ladder.family, 50)(jobs)
        rungs = rungs.followed_by(jobs)
    return by_gcv(ladder.family, rungs)
