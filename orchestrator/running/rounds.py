"""[precision]: each setting runs in fixed rounds, until one ends with its Monte Carlo errors small enough.

A round begins only once the one before is saved and found wanting. So the store's own fits say in which round
each setting is, and where a setting stops depends on neither the workers nor an interruption.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from data2ld.orchestrator.summaries.precision import shortfall
from data2ld.storage.internal import PENDING, Layout, Writer, has_run

Cell = tuple[int, ...]

_FIRST_ROUND = 100  # replicates; fewer say too little of their own Monte Carlo error


def round_ends(most: int) -> Iterator[int]:
    """100, 150, 200, 300, 400, 600 and so on, and at last `most`."""
    base = _FIRST_ROUND
    while base < most:
        yield from (end for end in (base, base * 3 // 2) if end < most)
        base *= 2
    yield most


def _settings(layout: Layout) -> list[list[Cell]]:
    """The cells of each: all its methods and models, which stop together."""
    own = [axis not in ("method", "model") or axis in layout.swept for axis in layout.axes]
    settings: dict[Cell, list[Cell]] = {}
    for cell in np.ndindex(layout.shape):
        settings.setdefault(tuple(place for place, kept in zip(cell, own, strict=True) if kept), []).append(
            cell
        )
    return list(settings.values())


class Rounds:
    """`ends` gives the cells of the settings that are still open, each with the end of its round."""

    def __init__(self, writer: Writer, targets: Mapping[str, float]) -> None:
        self._writer, self._targets, layout = writer, targets, writer.layout
        reached, settled = np.zeros((2, *layout.shape), np.int64)
        for block, status in writer.store.statuses():
            settled[block.cell] += np.count_nonzero(status != PENDING)
            if (rows := np.flatnonzero(has_run(status))).size:
                reached[block.cell] = max(reached[block.cell], layout.span(block)[rows[-1]] + 1)
        self._open = [
            (cells, self._end_beyond(max(reached[cell] for cell in cells) - 1))
            for cells in _settings(layout)
            if any(settled[cell] < layout.replicates for cell in cells)
        ]

    @property
    def ends(self) -> dict[Cell, int]:
        return {cell: end for cells, end in self._open for cell in cells}

    def _end_beyond(self, replicate: int) -> int:
        return next(end for end in round_ends(self._writer.layout.replicates) if end > replicate)

    def advance(self) -> None:
        """Call this when every fit of the present rounds has been put."""
        writer, still_open = self._writer, []
        writer.flush()
        for cells, end in self._open:
            if end == writer.layout.replicates:
                continue
            if shortfall(writer.store, cells, end, self._targets) > 1:
                still_open.append((cells, self._end_beyond(end)))
                continue
            for cell in cells:
                writer.skip(cell, end)
        writer.flush()
        self._open = still_open
