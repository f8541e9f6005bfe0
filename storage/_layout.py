"""Which arrays a store holds, and how their fits are cut into blocks."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from data2ld.storage._format import Array

Label = str | int | float

PENDING, OK, NOT_CONVERGED, FAILED, TIMED_OUT, CRASHED = range(6)
STATUS_NAMES = ("pending", "ok", "not_converged", "failed", "timed_out", "crashed")
MESSAGE = "messages/message"

# A flush rewrites whole blocks, so they should be small; each is eight files, so they should be few.
_BLOCKS_WANTED = 300
_SHORTEST_BLOCK, _LONGEST_BLOCK = 1024, 32768
_MOST_BLOCK_BYTES = 8 << 20
_LABELS_PER_CHUNK = 1 << 20


class Block(NamedTuple):
    """Consecutive replicates of one cell: one chunk of every array that has a value for each fit."""

    cell: tuple[int, ...]  # a position on each axis
    number: int


@dataclass(frozen=True)
class Layout:
    """The shape of a store."""

    axes: Mapping[str, tuple[Label, ...]]  # method, sigma, N, then the swept parameters; each sorted
    replicates: int
    parameters: tuple[str, ...]
    states: tuple[str, ...]
    points: int  # the length of the longest kept curve; 0 when curves are not kept
    block_length: int
    key_encoding: str = "default"

    @classmethod
    def plan(
        cls,
        grid: Mapping[str, tuple[Label, ...]],
        replicates: int,
        parameters: tuple[str, ...],
        states: tuple[str, ...],
        points: int = 0,
    ) -> Self:
        """Lay out a grid, with blocks of equal length that suit its size."""
        axes = {name: tuple(sorted(labels)) for name, labels in grid.items()}
        layout = cls(axes, replicates, parameters, states, points, block_length=1)
        fit_bytes = sum(8 * math.prod(array.chunks) for array in layout.fit_arrays.values())
        longest = min(max(layout.total // _BLOCKS_WANTED, _SHORTEST_BLOCK), _LONGEST_BLOCK)
        longest = max(1, min(longest, _MOST_BLOCK_BYTES // fit_bytes))
        return replace(layout, block_length=math.ceil(replicates / math.ceil(replicates / longest)))

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        names = {key: tuple(fields[key]) for key in ("parameters", "states")}
        return cls(**{**fields, **names, "axes": {name: tuple(labels) for name, labels in fields["axes"]}})

    def to_dict(self) -> dict[str, Any]:
        # The axes are pairs because their order matters, and that of a JSON object may be lost.
        return {**asdict(self), "axes": list(self.axes.items())}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def total(self) -> int:
        return math.prod(self.shape) * self.replicates

    @property
    def swept(self) -> tuple[str, ...]:
        return tuple(self.axes)[3:]

    def blocks(self) -> Iterator[Block]:
        count = math.ceil(self.replicates / self.block_length)
        for cell in itertools.product(*map(range, self.shape)):
            for number in range(count):
                yield Block(cell, number)

    def span(self, block: Block) -> range:
        """The replicates of a block."""
        start = block.number * self.block_length
        return range(start, min(start + self.block_length, self.replicates))

    def labels(self, cell: tuple[int, ...]) -> dict[str, Label]:
        return {name: labels[i] for (name, labels), i in zip(self.axes.items(), cell, strict=True)}

    def key(self, name: str, block: Block) -> str:
        """Where a block's chunk of a fit array lies."""
        return self.fit_arrays[name].key((*block.cell, block.number))

    @cached_property
    def fit_arrays(self) -> dict[str, Array]:
        """The arrays that have a value, or a vector of them, for each fit."""

        def array(name: str, meaning: str, dtype: str = "float64", **inner: int) -> Array:
            attributes: dict[str, Any] = {"long_name": meaning}
            if name == "status":
                attributes["flag_values"] = list(range(len(STATUS_NAMES)))
                attributes["flag_meanings"] = " ".join(STATUS_NAMES)
            return Array(
                name,
                dims=(*self.axes, "replicate", *inner),
                shape=(*self.shape, self.replicates, *inner.values()),
                chunks=(*[1] * len(self.axes), self.block_length, *inner.values()),
                dtype=dtype,
                attributes=attributes,
                key_encoding=self.key_encoding,
            )

        parameters, states = len(self.parameters), len(self.states)
        arrays = [
            array("estimate", "estimate", parameter=parameters),
            array("stderr", "standard error", parameter=parameters),
            array("lower", "lower end of the interval", parameter=parameters),
            array("upper", "upper end of the interval", parameter=parameters),
            array("curve_rmse", "root mean squared error of the fitted curve", state=states),
            array("seconds", "seconds that the fit took"),
            array("status", "outcome of the fit", "uint8"),
            array(MESSAGE, "why the fit is not ok", "string"),
        ]
        if self.points:
            arrays.append(array("curve", "fitted curve", state=states, point=self.points))
            arrays.append(array("curve_time", "time of each point of the curve", point=self.points))
        return {array.path: array for array in arrays}

    def label_arrays(self, truth: np.ndarray) -> Iterator[tuple[Array, np.ndarray]]:
        """The coordinates and the true values, each with its content."""
        labels: dict[str, Any] = {**self.axes, "parameter": self.parameters, "state": self.states}
        for name, values in labels.items():
            kind = str if name in ("method", "parameter", "state") else np.int64 if name == "N" else float
            content = np.array(values, dtype=kind)
            yield Array.holding(name, (name,), content, key_encoding=self.key_encoding), content
        content = np.arange(self.replicates, dtype=np.int64)
        replicate = Array.holding("replicate", ("replicate",), content, key_encoding=self.key_encoding)
        yield replace(replicate, chunks=(min(self.replicates, _LABELS_PER_CHUNK),)), content
        dims = (*self.swept, "parameter")
        yield Array.holding("truth", dims, truth, {"long_name": "true value"}, self.key_encoding), truth
