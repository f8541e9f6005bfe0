"""The work of a summary, cut into tiles: every method, in some scenarios, over some blocks of replicates.

A scenario is a position on every axis but the method. Tiles depend on the shape of the store alone, so
sums are taken in the same order whatever runs them.
"""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from data2ld.orchestrator.summaries import measures
from data2ld.orchestrator.summaries.moments import Floats, Moments
from data2ld.storage.internal import PENDING, Array, Block, Layout, Store

_TILE_NUMBERS = 400_000  # estimates and curve errors in a tile; reducing one takes about 200 bytes for each

Position = tuple[int, ...]


class ChangedError(Exception):
    """The store does not hold the fits that a tile was cut from."""


@dataclass(frozen=True)
class Tile:
    """It carries the status of its fits, so that each pass sees the same ones though a run goes on."""

    address: str
    attributes: dict[str, Any]
    scenarios: Sequence[Position]
    numbers: range
    packed_status: bytes

    @classmethod
    def cut(cls, store: Store, scenarios: Sequence[Position], numbers: range) -> "Tile":
        status = b"".join(
            store.status(block).tobytes() for block in _blocks(store.layout, scenarios, numbers)
        )
        return cls(store.files.address, store.attributes, scenarios, numbers, zlib.compress(status, 1))

    def read(self, names: Sequence[str]) -> dict[str, NDArray]:
        """`status` and `names`, as arrays of (method, scenario, [item,] replicate)."""
        store = Store(self.address)
        if store.attributes != self.attributes:
            raise ChangedError
        parts = [store.read(block, names) for block in _blocks(store.layout, self.scenarios, self.numbers)]
        cells = (store.layout.shape[0], len(self.scenarios), -1)
        arrays = {}
        for name in ("status", *names):
            rows = np.concatenate([part.pop(name) for part in parts])
            arrays[name] = np.ascontiguousarray(np.moveaxis(rows.reshape(*cells, *rows.shape[1:]), 2, -1))
        status = np.frombuffer(zlib.decompress(self.packed_status), np.uint8).reshape(cells)
        if ((status != PENDING) & (status != arrays["status"])).any():
            raise ChangedError
        return arrays | {"status": status}


def centre(tile: Tile) -> Moments:
    """This and the next two are the Dask tasks. Workers need not load the engine for them."""
    return measures.estimate_moments(**tile.read(["estimate"]))


def tally(tile: Tile, truth: Floats, mean: Floats | None) -> measures.Tally:
    fits = measures.Slab(**tile.read(measures.Slab._fields[1:]))
    if mean is None:
        mean = measures.mean_estimate([measures.estimate_moments(fits.status, fits.estimate)])
    return measures.tally(fits, truth, mean)


def finish(tallies: Sequence[measures.Tally]) -> dict[str, NDArray]:
    return measures.measures(measures.combine(tallies))


def plan(layout: Layout) -> Iterator[tuple[list[Position], list[range]]]:
    """Groups of scenarios, each with the ranges of block numbers that cut it into tiles."""
    scenarios = list(np.ndindex(layout.shape[1:]))
    count = -(-layout.replicates // layout.block_length)
    block_numbers = layout.shape[0] * layout.block_length * (len(layout.parameters) + len(layout.states))
    room = max(_TILE_NUMBERS // block_numbers, 1)
    ranges = [range(first, min(first + room, count)) for first in range(0, count, room)]
    together = max(room // count, 1)
    for first in range(0, len(scenarios), together):
        yield scenarios[first : first + together], ranges


def read_truth(store: Store) -> NDArray[np.float64]:
    """(*swept, parameter). Opening the store with xarray would load a label for every replicate."""
    layout = store.layout
    blank = np.zeros((*layout.shape[3:], len(layout.parameters)))
    array = Array.holding("truth", (), blank, key_encoding=layout.key_encoding)
    try:
        return array.decode(store.files.get(array.key(())) or b"")
    except ValueError as error:
        raise store.damage(array.key(())) from error


def _blocks(layout: Layout, scenarios: Sequence[Position], numbers: range) -> Iterator[Block]:
    for method in range(layout.shape[0]):
        for scenario in scenarios:
            yield from (Block((method, *scenario), number) for number in numbers)
