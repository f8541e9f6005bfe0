"""What every source of data sets gives."""

import pickle
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from data2ld.engine import InputError, Model
from data2ld.engine.internal import Design, Observations

Array = NDArray[np.float64]
Replicates = NDArray[np.int64]

BATCH_NUMBERS = 2**20  # in the largest array of a lot, unless one data set has more
_MOST_OPEN_LOTS = 64  # designs for which further data sets are awaited


class Lot(NamedTuple):
    """Data sets that differ only in their values, and so are fitted together."""

    replicates: Replicates
    design: Design
    values: Array  # (data sets, observations)
    curves: Mapping[str, Array] = {}  # the true states at the design's distinct times
    sides: NDArray[np.int8] | None = None  # of censored values, where the design does not give them


class Unusable(NamedTuple):
    """A data set that cannot be made, read or laid out. Its fits fail with this message."""

    replicate: int
    message: str


class Source(Protocol):
    """The data sets of one setting, as one model sees them. Each is a function of its number alone."""

    def observations(self, replicate: int) -> Observations:
        """Raises InputError for one that is unusable."""

    def lots(self, replicates: Replicates) -> Iterable[Lot | Unusable]:
        """Each of these data sets once, in any order."""


def _shape(data: Observations) -> bytes:
    """All that a design depends on. Two that are equal may still differ in these bytes, which is harmless."""
    bare = [
        replace(
            experiment,
            series={name: replace(x, values=None, rows=None) for name, x in experiment.series.items()},  # type: ignore[arg-type]
            inputs={name: (x.times, x.values) for name, x in experiment.inputs.items()},  # type: ignore[misc]
        )
        for experiment in data.experiments
    ]
    return pickle.dumps(bare)


def gather_lots(source: Source, model: Model, replicates: Replicates) -> Iterator[Lot | Unusable]:
    """The lots of a source that makes one data set at a time."""
    waiting: dict[bytes, tuple[Design, list[int], list[Array]]] = {}

    def close(shape: bytes) -> Lot:
        design, numbers, values = waiting.pop(shape)
        return Lot(np.array(numbers), design, np.array(values))

    for replicate in replicates.tolist():
        try:
            data = source.observations(replicate)
            if (shape := _shape(data)) not in waiting:
                waiting[shape] = Design(model, data), [], []
        except InputError as error:
            yield Unusable(replicate, str(error))
            continue
        _, numbers, values = waiting[shape]
        numbers.append(replicate)
        values.append(np.concatenate([x.values for run in data.experiments for x in run.series.values()]))
        if len(values) * values[0].size >= BATCH_NUMBERS // _MOST_OPEN_LOTS:
            yield close(shape)
        elif len(waiting) > _MOST_OPEN_LOTS:
            yield close(next(iter(waiting)))
    yield from map(close, list(waiting))
