"""From first estimates to the best usable optimum of each data set, with all that is to be said of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.inference.fits import Alternative, Fits
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.likelihood.objective import Objective, Optima
from data2ld.engine.problem.dimensions import is_hard
from data2ld.engine.problem.sample import Sample
from data2ld.engine.search import report
from data2ld.engine.search.descent import FINE, Descent, is_poor
from data2ld.engine.search.growth import EXPLOSIVE, growth, usable
from data2ld.engine.search.limits import find_limits
from data2ld.engine.search.poles import modes
from data2ld.engine.search.pool import EQUAL, WINDOW, Pool, excess, firsts
from data2ld.engine.search.rank import rank
from data2ld.engine.search.rounds import Search
from data2ld.engine.search.sampling import sampling

_FIRST_EVALUATIONS = 40
_UNEXPLAINED = 0.25  # the share of a series' variance that a convincing fit may leave
_FINALISTS = 2 * WINDOW
_CANDIDATES = 5
_DIGIT = 0.05  # in logarithms: optima that agree so far are finished only once


# For some data sets, those that have a smooth fit, with its θ and log-likelihood. It may be unstable.
Smooth = Callable[[Indices], tuple[Indices, Array, Array]]


def _convinces(sample: Sample, optima: Optima) -> Mask:
    """Whether the fit explains the data, with no mode that explodes or could turn unseen in a gap."""
    design, seen = sample.design, sampling(sample.design)
    explains = (optima.groups.value < _UNEXPLAINED * design.counts * sample.spread).any(axis=1)
    tame = np.ones(len(optima), bool)
    for theta in (optima.points[:, design.unknowns.theta], *[sample.start] * bool(sample.given.any())):
        poles = modes(design).spectrum(theta).poles
        tame &= (poles.imag.max(axis=1) * seen.widest_gap < np.pi / 2) & (
            poles.real.max(axis=1) * seen.span < EXPLOSIVE
        )
    return np.asarray((optima.state == CONVERGED) & ~is_poor(sample, optima) & explains & tame)


def _finalists(sample: Sample, pool: Pool) -> Pool:
    """Those near the best that may be returned, each once."""
    among = usable(sample.design, pool.source, pool.score, pool.explosive)
    near = excess(pool.source, pool.score, among) <= _FINALISTS
    near[firsts(pool.source, excess(pool.source, pool.score, among & pool.converged) == 0)] = True
    pool = pool[near]
    theta = pool.points[:, sample.design.unknowns.theta]
    marks = np.column_stack(
        [pool.source, np.sign(theta), np.nan_to_num(np.rint(np.log(np.abs(theta)) / _DIGIT))]
    )
    order = np.argsort(pool.score, kind="stable")
    return pool[np.sort(order[np.unique(marks[order], axis=0, return_index=True)[1]])]


class Outcome:
    """`optima` has one for each data set, from its `first` θ or, if that does not convince, from a search.

    `smooth` is asked for those that still fit poorly after it. With `rows`, just these are searched.
    """

    def __init__(
        self,
        sample: Sample,
        first: Array,
        evaluations: int,
        smooth: Smooth | None = None,
        rows: Indices | None = None,
    ) -> None:
        self.sample, self.design, self.objective = sample, sample.design, Objective(sample)
        self._alternatives: dict[int, list[Alternative]] = {}
        self._notes: list[tuple[int, Callable[..., None]]] = []
        self._pool: Pool | None = None
        if rows is None and self.design.parameters and self.design.keep("hard", lambda: is_hard(self.design)):
            rows = sample.rows
        how: dict[str, Any] = (
            {"tolerance": FINE, "evaluations": min(evaluations, _FIRST_EVALUATIONS)} if rows is None else {}
        )
        self.optima = self.objective.minimise(sample.rows, first, **how)
        if rows is None:
            self.objective.settle(self.optima, **how)
            rows = np.flatnonzero(~_convinces(sample, self.optima))
        self._work = self.optima.evaluations.astype(np.float64)
        if len(rows) and self.design.parameters:
            self._search(Descent(self.objective, evaluations), rows, smooth)

    def _search(self, descent: Descent, rows: Indices, smooth: Smooth | None) -> None:
        places, start = self.design.unknowns.theta, self.sample.start
        first = self.optima.points[rows][:, places]
        search = Search(descent, descent.explore(rows, first, patient=True))
        search.add(moved := rows[(first != start[rows]).any(axis=1)], start[moved])
        search.explore()
        if smooth and len(poor := rows[search.best(rows).poor]):
            source, theta, loglik = smooth(poor)
            search.add(source, theta)
            wild = growth(self.design, theta) > EXPLOSIVE
            unstable = [(source[wild], theta[wild], loglik[wild])]
        else:
            unstable = []
        search.seek_twins()
        finalists = _finalists(self.sample, search.pool)
        optima = descent.finish(finalists.source, finalists.points, finalists.precision)
        finished = descent.pool(optima)
        optima = optima[usable(self.design, finished.source, finished.score, finished.explosive)]
        self.optima[rows], rivals, relabelled = rank(self.objective, optima)
        self._pool, self._work = search.pool.followed_by(finished), self._work + descent.spent
        self._note_rivals(rivals, relabelled)
        self._note_doubts(search)
        explosive = self._pool[self._pool.explosive]
        unstable.append((explosive.source, explosive.points[:, places], -explosive.score / 2))
        self._note_explosive(*map(np.concatenate, zip(*unstable, strict=True)))

    @property
    def candidates(self) -> tuple[Indices, Array]:
        """Data sets and points: the optima, their rivals, and the next best, which other noise may prefer."""
        sources, points = [self.optima.source], [self.optima.points]
        if (pool := self._pool) is not None:
            rivals = _finalists(self.sample, pool)
            sources, points = [*sources, rivals.source], [*points, rivals.points]
            left = pool.converged & ~pool.explosive
            for _ in range(_CANDIDATES):
                left = left & (excess(pool.source, pool.score, left) > EQUAL)
                own = pool[firsts(pool.source, excess(pool.source, pool.score, left) == 0)]
                sources, points = [*sources, own.source], [*points, own.points]
        return np.concatenate(sources), np.concatenate(points)

    def _note_rivals(self, rivals: Optima, relabelled: Mask) -> None:
        theta, loglik = self.design.unknowns.theta, self.objective.loglik(self.optima)
        for row, point, own in zip(
            rivals.source.tolist(), rivals.points, self.objective.loglik(rivals), strict=True
        ):
            self._alternatives.setdefault(row, []).append(Alternative(point[theta], float(own)))
        for row, others in self._alternatives.items():
            best = Alternative(self.optima.points[row, theta], loglik[row])
            self._notes.append(
                (
                    row,
                    partial(
                        report.report_alternatives,
                        design=self.design,
                        best=best,
                        others=others,
                        relabelled=relabelled[rivals.source == row],
                    ),
                )
            )

    def _note_doubts(self, search: Search) -> None:
        best, unknowns = search.best(search.rows), self.design.unknowns
        points = self.optima.points[search.rows]
        once, bound = (
            search.hits(best) < 2,
            ((points <= unknowns.lower) | (points >= unknowns.upper)).any(axis=1),
        )
        for k in np.flatnonzero((once | (bound & best.poor)) & (self.optima.state[search.rows] == CONVERGED)):
            self._notes.append((search.rows[k], partial(report.report_doubt, once=once[k])))

    def _note_explosive(self, source: Indices, theta: Array, loglik: Array) -> None:
        better = 2 * (loglik - self.objective.loglik(self.optima)[source]) > WINDOW
        for k in firsts(source, excess(source, -loglik, better) == 0):
            self._notes.append(
                (source[k], partial(report.report_explosive, design=self.design, theta=theta[k]))
            )

    def noted(self, fits: Fits, rows: Indices) -> Fits:
        """With the search's warnings and alternatives, for these data sets."""
        wanted = set(rows.tolist())
        for row, note in self._notes:
            if row in wanted:
                note(fits.verdicts, row=row)
        return replace(fits, alternatives={row: x for row, x in self._alternatives.items() if row in wanted})

    def fits(self) -> Fits:
        fits = self.objective.fits(self.optima, work=self._work)
        limits, returned = find_limits(self.objective, self.optima, fits)
        if returned is not None:
            self.optima[returned.source] = returned
            fits = self.objective.fits(self.optima, work=self._work)
        report.report_limits(fits.verdicts, self.design, limits)
        return self.noted(replace(fits, one_sided=limits), self.sample.rows)
