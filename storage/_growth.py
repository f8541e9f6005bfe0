"""Carrying the fits of a store over to another layout, by their labels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from data2ld.storage._layout import Block, Layout, Records
from data2ld.storage._status import has_run
from data2ld.storage._store import Store


def same_places(old: Layout, new: Layout) -> bool:
    """Whether both layouts hold the same fits at the same positions."""
    keys = ("replicates", "parameters", "states", "points", "catalogue")
    return list(old.axes.items()) == list(new.axes.items()) and all(
        getattr(old, key) == getattr(new, key) for key in keys
    )


def moved_fits(store: Store, new: Layout) -> Iterator[tuple[Block, Records]]:
    """Each block of the new layout that gets a fit. Those of a data set that has changed are left behind."""
    old = store.layout
    begun = {block for block, status in store.statuses() if has_run(status).any()}
    cells = {frozenset(old.labels(block.cell).items()): block.cell for block in begun}
    origins = _positions(_data_sets(new), _data_sets(old)) if new.datasets else None

    def gather(block: Block) -> tuple[Block, Records]:
        span = new.span(block)
        records: Records = {}
        cell = cells[frozenset(new.labels(block.cell).items())]
        wanted = np.arange(span.start, span.stop) if origins is None else origins[span.start : span.stop]
        numbers = np.where((wanted >= 0) & (wanted < old.replicates), wanted // old.block_length, -1)
        for number in np.unique(numbers).tolist():
            if (source := Block(cell, number)) in begun:
                found = store.read(source)
                rows = np.flatnonzero(numbers == number)
                rows = rows[has_run(found["status"][wanted[rows] % old.block_length])]
                records = records or new.blank(block)
                for name, values in found.items():
                    places = np.ix_(rows, *_inner_places(name, old, new))
                    records[name][places] = values[wanted[rows] % old.block_length]
        return block, records

    blocks = (block for block in new.blocks() if frozenset(new.labels(block.cell).items()) in cells)
    return ((block, records) for block, records in store.each(gather, blocks) if records)


def _data_sets(layout: Layout) -> list[tuple[str, str]]:
    return list(zip(layout.datasets, layout.digests, strict=True))


def _positions(labels: Sequence[Any], among: Sequence[Any]) -> np.ndarray:
    """-1 for a label that is not there."""
    places = {label: place for place, label in enumerate(among)}
    return np.array([places.get(label, -1) for label in labels], np.int64)


def _inner_places(name: str, old: Layout, new: Layout) -> list[np.ndarray]:
    """Where each parameter, state and point of an array goes."""
    places = {
        "parameter": np.array([new.parameters.index(name) for name in old.parameters]),
        "state": np.array([new.states.index(name) for name in old.states]),
        "point": np.arange(old.points),
    }
    return [places[dimension] for dimension in old.fit_arrays[name].dims[len(old.axes) + 1 :]]
