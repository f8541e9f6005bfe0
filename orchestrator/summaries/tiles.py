"""The work of a summary, cut into tiles: every method and model, in some settings, over some replicates.

A setting is a position on every axis but those two, whose fits all meet the same data sets. Tiles depend on
the shape of the store alone, so sums are taken in the same order whatever runs them. Workers need not load
the engine for them.
"""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from dask.delayed import Delayed, delayed
from numpy.typing import NDArray

from data2ld.orchestrator.summaries import measures, tallies
from data2ld.orchestrator.summaries.tallies import Bearings, Slab, Survey, Tally, Targets
from data2ld.storage.internal import NOT_RECORDED, PENDING, Block, Layout, Store, has_run

_TILE_NUMBERS = 300_000  # estimates and curve errors in a tile; reducing one takes about 250 bytes for each

Position = tuple[int, ...]


class ChangedError(Exception):
    """The store does not hold the fits that a tile was cut from."""


@dataclass(frozen=True)
class Tile:
    """It carries the status of its fits, so that each pass sees the same ones though a run goes on."""

    address: str
    attributes: dict[str, Any]
    flags: Sequence[str]  # in the order of their bits
    settings: Sequence[Position]
    numbers: range
    packed_status: bytes

    @classmethod
    def cut(
        cls, store: Store, flags: Sequence[str], settings: Sequence[Position], numbers: range, stop: int
    ) -> "Tile":
        """Replicates from `stop` on count as pending."""

        def status(block: Block) -> bytes:
            wanted = np.arange((span := store.layout.span(block)).start, span.stop) < stop
            return np.where(wanted, store.status(block), np.uint8(PENDING)).tobytes()

        packed = zlib.compress(b"".join(store.each(status, _blocks(store.layout, settings, numbers))), 1)
        return cls(store.files.address, store.attributes, flags, settings, numbers, packed)

    def read(self) -> Slab:
        store = Store(self.address)
        if store.attributes != self.attributes:
            raise ChangedError
        layout = store.layout
        names = [name for name in Slab._fields if name in layout.fit_arrays]
        blocks = _blocks(layout, self.settings, self.numbers)
        parts = list(store.each(partial(store.read, names=names), blocks))
        cells = (layout.shape[0], len(self.settings), len(models(layout)), -1)
        arrays: dict[str, Any] = {}
        for name in names:
            rows = np.concatenate([part.pop(name) for part in parts])
            arrays[name] = np.ascontiguousarray(np.moveaxis(rows.reshape(*cells, *rows.shape[1:]), 3, -1))
        status = np.frombuffer(zlib.decompress(self.packed_status), np.uint8).reshape(cells)
        if (has_run(status) & (status != arrays["status"])).any():
            raise ChangedError
        if "curve_rmse" not in arrays:  # real data have no true curve
            shape = (*status.shape[:-1], len(layout.states), status.shape[-1])
            arrays["curve_rmse"] = np.broadcast_to(np.nan, shape)
        bits = {name: 1 << bit for bit, name in enumerate(self.flags)} | {"unrecorded": NOT_RECORDED}
        flags = {name: arrays["flags"] & bit > 0 for name, bit in bits.items()}
        arrays.update(status=status, flags=flags)
        return Slab(**arrays)


def survey(tile: Tile, targets: Targets, stride: int) -> Survey:
    return tallies.survey(tile.read(), targets, stride)


def tally(tile: Tile, targets: Targets, stride: int, known: Bearings | None) -> Tally:
    """A tile that holds all the replicates of its settings needs no `known`, and is read only once."""
    fits = tile.read()
    return tallies.tally(fits, targets, known or tallies.bearings([tallies.survey(fits, targets, stride)]))


def finish(targets: Targets, parts: Sequence[Tally]) -> dict[str, NDArray]:
    return measures.measures(tallies.combine(parts), targets.truth)


class Reducer:
    """Makes the Dask graphs that measure the first `stop` replicates of a store's settings."""

    def __init__(self, store: Store, flags: Sequence[str], null: Mapping[str, float], stop: int) -> None:
        self._store, self._flags, self._stop = store, flags, stop
        layout = store.layout
        self._truth = store.truth()
        self._null = np.array([null.get(name, np.nan) for name in layout.parameters])
        first = (0,) * len(setting_axes(layout))
        self._fitted = np.stack([layout.fitted(cell_at(layout, 0, first, model)) for model in models(layout)])

        count = math.ceil(stop / layout.block_length)
        items = len(layout.parameters) + len(layout.states)
        room = max(_TILE_NUMBERS // (layout.shape[0] * len(models(layout)) * layout.block_length * items), 1)
        self._ranges = [range(first, min(first + room, count)) for first in range(0, count, room)]
        self._together = max(room // count, 1)
        self._stride = math.isqrt(min(room * layout.block_length, stop))

    def graphs(self, settings: Sequence[Position]) -> Iterator[Delayed]:
        """Each gives the measures of some consecutive settings."""
        for first in range(0, len(settings), self._together):
            yield self._graph(settings[first : first + self._together])

    def _graph(self, settings: Sequence[Position]) -> Delayed:
        layout = self._store.layout
        places = [setting_axes(layout).index(name) for name in layout.truth_axes]
        truth = np.stack([self._truth[tuple(setting[k] for k in places)] for setting in settings])
        targets = Targets(truth[:, None], self._null, self._fitted)
        tiles = [Tile.cut(self._store, self._flags, settings, part, self._stop) for part in self._ranges]
        known = None
        if len(tiles) > 1:
            surveys = [delayed(partial(survey, tile, targets, self._stride))() for tile in tiles]
            known = delayed(tallies.bearings)(surveys)
        parts = [delayed(partial(tally, tile, targets, self._stride))(known) for tile in tiles]
        return delayed(partial(finish, targets))(parts)


def setting_axes(layout: Layout) -> list[str]:
    return [name for name in list(layout.axes)[1:] if name != "model" or name in layout.swept]


def models(layout: Layout) -> range:
    """The positions of the fitted models: just one, if they have no axis."""
    return range(1 if "model" in setting_axes(layout) else len(layout.axes.get("model", [""])))


def settings_of(layout: Layout) -> list[Position]:
    return list(product(*(range(len(layout.axes[name])) for name in setting_axes(layout))))


def cell_at(layout: Layout, method: int, setting: Position, model: int) -> Position:
    places = {"method": method, "model": model} | dict(zip(setting_axes(layout), setting, strict=True))
    return tuple(places[name] for name in layout.axes)


def _blocks(layout: Layout, settings: Sequence[Position], numbers: range) -> Iterator[Block]:
    for place in product(range(layout.shape[0]), settings, models(layout)):
        cell = cell_at(layout, *place)
        yield from (Block(cell, number) for number in numbers)
