"""Rounds of starts, until the best optimum of each data set is beyond doubt or its budget is spent."""

import numpy as np

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.search.descent import Descent
from data2ld.engine.search.growth import usable
from data2ld.engine.search.pool import Pool, excess, firsts
from data2ld.engine.search.sources import SOURCES, Round, Source, exchanged

_MOST_STARTS = 8  # from each source in a round
_LEAST_ROUNDS, _POOR_ROUNDS, _MOST_ROUNDS = 2, 4, 10
_CONSENSUS = 3  # descents that must reach the best optimum
_SAME = 0.1  # of −2 log L
_BUDGET = 1e6  # of one data set, in the propagator's nominal microseconds
_DESCENT = 60  # solutions that one usually takes
_LEAST_DESCENTS = 6


class Search:
    """Of the data sets that the first `pool` has descents for."""

    def __init__(self, descent: Descent, pool: Pool) -> None:
        self.descent, self.sample, self.pool = descent, descent.sample, pool
        self.rows = np.unique(pool.source)
        self._budget = max(_BUDGET / descent.objective.propagator.cost, _LEAST_DESCENTS * _DESCENT)
        self._count = int(np.clip(self._budget / (6 * _DESCENT), 1, _MOST_STARTS))

    def best(self, rows: Indices) -> Pool:
        pool = self.pool[np.isin(self.pool.source, rows)]
        among = usable(self.sample.design, pool.source, pool.score, pool.explosive)
        return pool[firsts(pool.source, excess(pool.source, pool.score, among) == 0)]

    def hits(self, best: Pool) -> Indices:
        """How many descents reached each of these optima, or one as good."""
        pool, score = self.pool, np.full(len(self.sample.rows), np.nan)
        score[best.source] = best.score
        same = pool.fresh & (np.abs(pool.score - score[pool.source]) < _SAME)
        return np.bincount(pool.source[same], minlength=len(score))[best.source]

    def add(self, rows: Indices, theta: Array, fresh: bool = True) -> None:
        if len(rows):
            found = self.descent.explore(rows, theta)
            found.fresh[:] = fresh
            self.pool = self.pool.followed_by(found)

    def _draw(self, rows: Indices, number: int, sources: list[Source], count: int) -> tuple[Indices, Array]:
        best, rng = self.best(rows), np.random.default_rng(number)
        theta = best.points[:, self.sample.design.unknowns.theta]
        round = Round(self.sample, rows, number, count, theta, lambda: self.descent.residuals(best), rng)
        starts = [np.empty((len(rows), 0, theta.shape[1]))]
        for source in sources:
            if (given := source(round)) is not None:
                starts.append(
                    self.descent.screen(rows, given, (count + 1) // 2) if given.shape[1] > count else given
                )
        every = np.concatenate(starts, axis=1)
        kept = np.isfinite(every).all(axis=2)
        return rows[np.nonzero(kept)[0]], every[kept]

    def explore(self) -> None:
        """Go on while the best optimum is new, has seldom been reached, or fits poorly."""
        rows, last = self.rows, self.best(self.rows).score
        for number in range(_MOST_ROUNDS):
            self.add(*self._draw(rows, number, SOURCES, self._count))
            best = self.best(rows)
            going = (self.hits(best) < _CONSENSUS) | (best.score < last - _SAME)
            going |= number + 1 < np.where(best.poor | ~best.converged, _POOR_ROUNDS, _LEAST_ROUNDS)
            going &= self.descent.spent[rows] < self._budget
            if not going.any():
                return
            rows, last = rows[going], best.score[going]

    def seek_twins(self) -> None:
        self.add(*self._draw(self.rows, _MOST_ROUNDS, [exchanged], 2 * self._count), fresh=False)
