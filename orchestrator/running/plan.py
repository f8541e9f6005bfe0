"""Which fits are still pending, cut into batches of about a second's work."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from data2ld.orchestrator.running.job import Batch
from data2ld.orchestrator.running.tasks import TASK_SECONDS
from data2ld.storage.internal import PENDING, Block, Store

_GROWTH = 16  # a batch is at most this many times the largest that its method has finished
_SHORTEST_SECONDS = 0.1
_UNTRIED_BATCHES = 2  # of each method at the start, so that the time left is soon known


class _Stretch(NamedTuple):
    block: Block
    replicates: np.ndarray
    singly: bool = False


@dataclass
class _Cost:
    """Recent batches count most."""

    seconds: float = 0.0
    fits: float = 0.0

    def add(self, seconds: float, fits: int) -> None:
        self.seconds, self.fits = 0.7 * self.seconds + seconds, 0.7 * self.fits + fits


class Plan:
    """Hands out the pending fits in the store's order, holding one block's worth of each method at a time."""

    def __init__(self, store: Store) -> None:
        self._store, self._layout = store, store.layout
        layout = store.layout
        cells_each = math.prod(layout.shape) // (layout.shape[0] * layout.shape[2])
        self._left = np.full((layout.shape[0], layout.shape[2]), cells_each * layout.replicates)  # method, N
        self._begun: dict[Block, bool] = {}  # whether it is finished
        for block, status in store.statuses():
            self._left[self._kind(block)] -= np.count_nonzero(status)
            self._begun[block] = bool(status.all())
        methods = range(layout.shape[0])
        self._streams = [self._pending(method) for method in methods]
        self._heads: list[_Stretch | None] = [None for _ in methods]
        self._returned: deque[_Stretch] = deque()
        self._untried = deque(list(methods) * _UNTRIED_BATCHES)
        self._costs: dict[int, dict[int, _Cost]] = {method: {} for method in methods}
        self._largest = [0 for _ in methods]

    @property
    def left(self) -> int:
        return int(self._left.sum())

    def take(self, threads: int) -> tuple[Block, Batch] | None:
        """The next batch, or None if all have been handed out."""
        stretch = self._returned.popleft() if self._returned else self._cut(threads)
        if stretch is None:
            return None
        cell = self._layout.labels(stretch.block.cell)
        expected = len(stretch.replicates) * (self._cost(*self._kind(stretch.block)) or 0.0)
        return stretch.block, Batch(
            str(cell.pop("method")), cell, stretch.replicates, expected, stretch.singly
        )

    def give_back(self, block: Block, replicates: np.ndarray, singly: bool) -> None:
        """Suspects go in two halves, so that more workers can share the search."""
        for part in np.array_split(replicates, 2 if singly else 1):
            if part.size:
                self._returned.append(_Stretch(block, part, singly))

    def finish(self, block: Block, fits: int, seconds: float) -> None:
        """`seconds` is 0 if it says nothing of what such fits cost."""
        method, size = self._kind(block)
        self._left[method, size] -= fits
        if seconds:
            if seconds < _SHORTEST_SECONDS and fits > self._largest[method]:
                self._untried.append(method)  # so short a batch is mostly overhead: time a larger one
            self._costs[method].setdefault(size, _Cost()).add(seconds, fits)
            self._largest[method] = max(self._largest[method], fits)

    def work_left(self) -> float | None:
        """In seconds of one worker. None until every method has been timed."""
        costs = [
            (self._cost(method, size), self._left[method, size]) for method, size in np.argwhere(self._left)
        ]
        if any(cost is None for cost, _ in costs):
            return None
        return float(sum((cost or 0.0) * fits for cost, fits in costs))

    def _kind(self, block: Block) -> tuple[int, int]:
        return block.cell[0], block.cell[2]

    def _cost(self, method: int, size: int) -> float | None:
        """Seconds a fit. Until this N is timed, that of the nearest N, as if cost grew in proportion."""
        if not (timed := self._costs[method]):
            return None
        nearest = min(timed, key=lambda other: abs(other - size))
        lengths = self._layout.axes["N"]
        return (
            timed[nearest].seconds
            / timed[nearest].fits
            * max(1.0, int(lengths[size]) / int(lengths[nearest]))
        )

    def _cut(self, threads: int) -> _Stretch | None:
        while self._untried:
            if stretch := self._cut_method(self._untried.popleft(), threads):
                return stretch
        return next(filter(None, (self._cut_method(method, threads) for method in self._costs)), None)

    def _cut_method(self, method: int, threads: int) -> _Stretch | None:
        head = self._heads[method] or next(self._streams[method], None)
        if head is None:
            return None
        count = 1
        if cost := self._cost(*self._kind(head.block)):
            # Towards the end batches shrink, so that all workers finish together.
            share = (self.work_left() or math.inf) / (3 * threads)
            seconds = min(TASK_SECONDS, max(share, _SHORTEST_SECONDS))
            count = max(1, min(int(seconds / cost), _GROWTH * self._largest[method]))
        count = math.ceil(len(head.replicates) / math.ceil(len(head.replicates) / count))  # leave no crumb
        self._heads[method] = (
            _Stretch(head.block, head.replicates[count:]) if count < len(head.replicates) else None
        )
        return _Stretch(head.block, head.replicates[:count])

    def _pending(self, method: int) -> Iterator[_Stretch]:
        for block in self._layout.blocks():
            if block.cell[0] == method and not self._begun.get(block):
                span = self._layout.span(block)
                replicates = np.arange(span.start, span.stop)
                if block in self._begun:
                    replicates = replicates[self._store.status(block) == PENDING]
                yield _Stretch(block, replicates)
