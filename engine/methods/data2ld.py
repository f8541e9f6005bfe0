"""Data2LD (Carey & Ramsay 2021): profile the curve out of the fit, and raise ρ rung by rung."""

import math
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.inference.covariance import distance
from data2ld.engine.inference.fits import Fits
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.likelihood.objective import Objective
from data2ld.engine.methods.maximise import Route, Starts, by_scoring
from data2ld.engine.methods.method import Method, Seeds, Stderr
from data2ld.engine.problem.dimensions import is_hard
from data2ld.engine.problem.sample import Sample
from data2ld.engine.smoothing.choose import best_of, by_gcv, near_least
from data2ld.engine.smoothing.family import Family, Jobs
from data2ld.engine.smoothing.ladder import Ladder
from data2ld.engine.smoothing.refine import at_fixed_gamma, refine
from data2ld.engine.smoothing.verdict import smooth_fits

_ROUNDS = range(1, 7), range(7, 19), range(19, 43)  # of further starts
_STRETCHES, _SHARES = (0.3, 1.0, 0.3, 3.0, 0.1, 1.0, 0.55), (0.45, 0.6, 0.3, 1.0, 0.15)
_EQUAL, _CONSENSUS = 0.3, 4  # the χ² within which optima are alike, and how many ladders must reach the best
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
    """`rho` is where the ladder stops: "converge" once θ has settled, "gcv" at the least GCV, or a number.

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
        family.balance(jobs, solve)
        exact = refine(family, jobs, solve, at_limit=isinstance(self.rho, str))
        if self.rho == "gcv":
            jobs, solve = _descend(ladder, jobs), at_fixed_gamma(family)
            exact = refine(family, jobs, solve)
        return smooth_fits(family, jobs, exact, ladder.trail)

    def _route(self, seeds: Seeds) -> Route | None:
        def squares(sample: Sample, rows: Indices) -> Starts:
            theta = self._fit(sample, seeds[rows]).theta
            return Starts(sample.rows, Objective(sample).evaluate(sample.rows, theta).points)

        return Route(squares, by_scoring) if self.rho == "converge" else None

    def _climb(self, ladder: Ladder, jobs: Jobs) -> Jobs:
        if isinstance(self.rho, str):
            ladder.climb(jobs)
        else:
            ladder.climb_to(jobs, math.log(self.rho) - math.log1p(-self.rho))
            at_fixed_gamma(ladder.family)(jobs)
        return jobs

    def _search(self, ladder: Ladder) -> Jobs:
        """One ladder from the start; and more if the model can have several minima, or the fit is poor.

        Further rounds of starts follow until several ladders have reached the best optimum.
        """
        family, sample = ladder.family, ladder.family.sample
        every = self._climb(ladder, family.jobs(sample.rows, sample.start))
        noise = (sample.roughness * every.precision).mean(axis=1)
        doubtful = (every.state != CONVERGED) | ~(every.rss < _MISFIT * noise * sample.design.freedom)
        rows = np.flatnonzero(doubtful | sample.design.keep("hard", partial(is_hard, sample.design)))
        if not len(rows) or not sample.design.parameters:
            return every
        near = family.jobs(rows, sample.start[rows])  # goes first, so that of equal optima the start's wins
        near.height = ladder.span_height[rows]
        first, every = every[rows], self._climb(ladder, near).followed_by(every)
        variance = sample.variance(rows, first.precision, first.rss)
        same = (distance(near.theta - first.theta, first.information, variance) < 0.3) & (
            first.state == CONVERGED
        )
        score = _score(sample, every)
        for count in _ROUNDS:
            further = self._climb(ladder, _scattered(ladder, rows, count))
            every, score = every.followed_by(further), np.concatenate([score, _score(sample, further)])
            agreeing = np.bincount(every.source[near_least(every, score, _EQUAL)])
            if not len(rows := rows[agreeing[rows] < _CONSENSUS]):
                break
        score[np.flatnonzero(same)] = np.inf  # the ladder from the foot has the whole path to show
        return best_of(every, score, _EQUAL / 6)


def _score(sample: Sample, jobs: Jobs) -> Array:
    """Like a χ². A ladder that did not converge is judged by the exact solution, which it cannot bend."""
    rss = jobs.rss.copy()
    if len(loose := np.flatnonzero(jobs.state != CONVERGED)):
        own = jobs[loose]
        rss[loose] = Objective(sample).evaluate(own.source, own.theta, own.precision).rss
    variance = sample.variance(jobs.source, jobs.precision, rss)
    return np.asarray(sample.design.freedom * np.log(variance) + (jobs.state != CONVERGED))


def _scattered(ladder: Ladder, rows: Indices, numbers: range) -> Jobs:
    """Starts for other time scales, which begin their climb anywhere from the foot to the span."""
    starts = [ladder.family.sample.guess(rows, _STRETCHES[k % len(_STRETCHES)], k)[0] for k in numbers]
    jobs = ladder.family.jobs(np.tile(rows, len(starts)), np.concatenate(starts))
    shares = [_SHARES[k % len(_SHARES)] for k in numbers]
    jobs.height = np.repeat(shares, len(rows)) * ladder.span_height[jobs.source]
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
