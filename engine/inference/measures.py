"""The measures of [derived], for a batch of curves: a value, an area, a peak, and the time to fall.

Where the answer lies beyond the data, the curve is followed on in stretches that grow fourfold, until the
answer stands. One that never does, such as the area under a curve that does not return to 0, is NaN.
"""

from collections.abc import Callable, Iterator

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.inference.pieces import TOLERANCE, Pieces, Solve, follow

_STRETCHES = 10  # which reach a million times the span
_SETTLED = 10 * TOLERANCE


class Curves:
    """`breaks` gives the times at which a row's curve may jump or bend. `span` is that of the data."""

    def __init__(
        self, solve: Solve, breaks: Callable[[int], Array], span: tuple[float, float], count: int
    ) -> None:
        self._solve, self._span, self._count = solve, span, count
        self._breaks = [breaks(row) for row in range(count)]
        self._quiet = np.array([own.max(initial=span[1]) for own in self._breaks])  # no event comes later

    def _between(self, start: Array, end: Array, wanted: Mask, size: Array | None = None) -> Pieces:
        rows = np.flatnonzero(wanted & (start < end))
        edges = []
        for row in rows.tolist():
            own = self._breaks[row]
            inner = own[(own > start[row]) & (own < end[row])]
            edges.append(np.concatenate([start[row : row + 1], inner, end[row : row + 1]]))
        return follow(self._solve, rows, edges, np.zeros(self._count) if size is None else size)

    def _first_end(self, start: Array, end: Array) -> Array:
        """For an endless range, a time beyond the data and all events."""
        late = np.maximum(self._quiet, start) + (self._span[1] - self._span[0]) / 4
        return np.where(end == np.inf, late, end)

    def _onwards(self, start: Array, pending: Mask, size: Array) -> Iterator[tuple[Pieces, float]]:
        """Stretches and their lengths, of the rows that the caller leaves `pending`."""
        length = self._span[1] - self._span[0]
        for _ in range(_STRETCHES):
            if not pending.any():
                return
            length *= 4
            pieces = self._between(start, start + length, pending, size)
            yield pieces, length
            start = start + length

    def at(self, time: Array) -> Array:
        values = np.full(self._count, np.nan)
        for one in np.unique(time[np.isfinite(time)]):
            rows: Indices = np.flatnonzero(time == one)
            values[rows] = self._solve(rows, np.array([one]))[:, 0]
        return np.where(time == np.inf, self._limit(time == np.inf), values)

    def _limit(self, pending: Mask) -> Array:
        start, limit = np.full(self._count, self._span[0]), np.full(self._count, np.nan)
        size = self._between(start, self._quiet, pending).size(self._count)
        for pieces, length in self._onwards(self._quiet, pending, size):
            last, mean = pieces.last(self._count), pieces.area(self._count) / length
            size = np.fmax(size, np.abs(last))
            settled = np.abs(last - mean) <= _SETTLED * size
            limit[settled] = last[settled]
            pending &= ~settled & np.isfinite(last)
        return limit

    def auc(self, start: Array, end: Array) -> Array:
        pending, end = end == np.inf, self._first_end(start, end)
        first = self._between(start, end, np.isfinite(start))
        area, size = first.area(self._count), first.size(self._count)
        pending &= np.isfinite(area)
        for pieces, _ in self._onwards(end, pending, size):
            area = np.where(pending, area + pieces.area(self._count), area)
            size = np.fmax(size, own := pieces.size(self._count))
            pending &= np.isfinite(area) & ~(own <= TOLERANCE * size)
        return np.where(pending, np.nan, area)

    def _summit(self, start: Array, end: Array) -> tuple[Array, Array]:
        """An endless range is followed beyond the data only while the curve is at its highest."""
        count, endless, end = self._count, end == np.inf, self._first_end(start, end)
        first = self._between(start, end, np.isfinite(start))
        (top, when), size = first.peak(count), first.size(count)
        pending = endless & (first.last(count) >= top - _SETTLED * size)
        for pieces, _ in self._onwards(end, pending, size):
            higher, later = pieces.peak(count)
            rose = higher > top + _SETTLED * size
            top = np.where(pending, np.maximum(top, higher), top)
            level = pieces.last(count) >= top - _SETTLED * size
            when = np.where(pending & (level | np.isnan(top)), np.nan, np.where(rose, later, when))
            pending &= level & rose
        return np.where(pending, np.nan, top), when

    def peak(self, start: Array, end: Array) -> Array:
        return self._summit(start, end)[0]

    def peak_time(self, start: Array, end: Array) -> Array:
        return self._summit(start, end)[1]

    def time_to(self, start: Array, share: Array) -> Array:
        """The time from `start` until the curve, after its peak, has fallen to `share` of it."""
        endless = np.full(self._count, np.inf)
        (top, when), end = self._summit(start, endless), self._first_end(start, endless)
        pending = np.isfinite(when) & (top > 0) & (share > 0) & (share < 1)
        time = self._between(start, end, pending).fall(share * top, when)
        pending &= np.isnan(time)
        for pieces, _ in self._onwards(end, pending, top):
            time = np.fmin(time, pieces.fall(share * top, when))
            pending &= np.isnan(time) & np.isfinite(pieces.size(self._count))
        return np.asarray(time - start)
