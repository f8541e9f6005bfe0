"""Which arrays a store holds, and how their fits are cut into blocks."""

import hashlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from data2ld.storage._format import Array, to_json
from data2ld.storage._status import NOT_RECORDED, STATUS_NAMES

Label = str | int | float
Records = dict[str, np.ndarray]  # name of a fit array -> one row for each fit

MESSAGE = "messages/message"

# A flush rewrites whole blocks, so they should be small; each is a dozen files, so they should be few.
_BLOCKS_WANTED = 200
_SHORTEST_BLOCK, _LONGEST_BLOCK = 1024, 65536
_MOST_BLOCK_BYTES = 12 << 20
_LABELS_PER_CHUNK = 1 << 20


class Block(NamedTuple):
    """Consecutive replicates of one cell: one chunk of every array that has a value for each fit."""

    cell: tuple[int, ...]  # a position on each axis
    number: int


def free_name(name: str, dimensions: Iterable[str]) -> str:
    """What one of the store's own items is called. It gives way to a swept parameter of its name."""
    taken = set(map(str.casefold, dimensions))
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class Layout:
    """The shape of a store: a grid of cells, each with one fit for every replicate.

    Real data sets take the place of replicates. Replicate r is then the data set `datasets[r]`.
    """

    axes: Mapping[str, tuple[Label, ...]]  # method first; the labels of each are sorted
    replicates: int
    parameters: tuple[str, ...]  # of all models together, as are the states
    states: tuple[str, ...]
    points: int  # the length of the longest kept curve; 0 when curves are not kept
    block_length: int
    key_encoding: str = "default"
    flags: tuple[str, ...] = ()  # the meaning of each bit, from the lowest
    models: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # the parameters of each
    salt: int = 0  # tells this store's seals from those of another campaign
    datasets: tuple[str, ...] = field(default=(), repr=False)
    digests: tuple[str, ...] = field(default=(), repr=False)  # of each data set's content

    @classmethod
    def plan(
        cls,
        grid: Mapping[str, Sequence[Label]],
        replicates: int | Mapping[str, str],
        parameters: Sequence[str],
        states: Sequence[str],
        points: int = 0,
        *,
        flags: Sequence[str] = (),
        models: Mapping[str, Sequence[str]] | None = None,
    ) -> Self:
        """Lay out a grid, with blocks of equal length that suit its size.

        For real data, `replicates` maps the label of each data set to its digest.
        """
        real = replicates if isinstance(replicates, Mapping) else {}
        count = len(replicates) if isinstance(replicates, Mapping) else replicates
        layout = cls(
            axes={name: tuple(sorted(labels)) for name, labels in grid.items()},
            replicates=count,
            parameters=tuple(parameters),
            states=tuple(states),
            points=points,
            block_length=1,
            flags=tuple(flags),
            models={label: tuple(names) for label, names in sorted((models or {}).items())},
            datasets=tuple(real),
            digests=tuple(real.values()),
        )
        longest = min(max(layout.total // _BLOCKS_WANTED, _SHORTEST_BLOCK), _LONGEST_BLOCK)
        longest = max(1, min(longest, _MOST_BLOCK_BYTES // layout.block_bytes))
        return replace(layout, block_length=math.ceil(count / math.ceil(count / longest)))

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`, but for the data sets."""
        keys = {key: value for key, value in fields.items() if key != "catalogue"}
        keys |= {key: tuple(fields.get(key, ())) for key in ("parameters", "states", "flags")}
        keys["axes"] = {name: tuple(labels) for name, labels in fields["axes"]}
        keys["models"] = {label: tuple(names) for label, names in fields.get("models", {}).items()}
        return cls(**keys)

    def to_dict(self) -> dict[str, Any]:
        """Data sets are too many for a store's attributes, which hold the digest of their list instead."""
        plain = ("replicates", "parameters", "states", "points", "block_length", "key_encoding")
        keys = {key: getattr(self, key) for key in (*plain, "flags", "models", "salt", "catalogue")}
        # The axes are pairs because their order matters, and that of a JSON object may be lost.
        return {"axes": list(self.axes.items()), **keys}

    @cached_property
    def catalogue(self) -> str:
        """A digest of the list of data sets; empty for a simulation."""
        return (
            hashlib.sha256(to_json([self.datasets, self.digests])).hexdigest()[:16] if self.datasets else ""
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    @property
    def total(self) -> int:
        return math.prod(self.shape) * self.replicates

    @property
    def block_bytes(self) -> int:
        """Roughly, in memory."""
        return sum(8 * math.prod(array.chunks) for array in self.fit_arrays.values())

    @property
    def row_dimension(self) -> str:
        return "dataset" if self.datasets else "replicate"

    @property
    def swept(self) -> tuple[str, ...]:
        """A parameter may be called `model` or `scenario`: it is told from those by its numbers."""
        numeric = (name for name, labels in self.axes.items() if not isinstance(labels[0], str))
        return tuple(name for name in numeric if name not in ("sigma", "N"))

    @property
    def truth_axes(self) -> tuple[str, ...]:
        """Those along which true values can differ."""
        return tuple(name for name in self.axes if name == "scenario" or name in self.swept)

    @property
    def truth_shape(self) -> tuple[int, ...]:
        return (*(len(self.axes[name]) for name in self.truth_axes), len(self.parameters))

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

    def fitted(self, cell: tuple[int, ...]) -> np.ndarray:
        """Which of the parameters the model of a cell has."""
        own = self.models[str(self.labels(cell)["model"])] if self.models else self.parameters
        return np.isin(self.parameters, own)

    def key(self, name: str, block: Block) -> str:
        """Where a block's chunk of a fit array lies."""
        return self.fit_arrays[name].key((*block.cell, block.number))

    def own_name(self, name: str) -> str:
        return free_name(name, self.axes)

    def blank(self, block: Block) -> Records:
        return {name: self.blank_rows(name, len(self.span(block))) for name in self.fit_arrays}

    def blank_rows(self, name: str, count: int) -> np.ndarray:
        array = self.fit_arrays[name]
        return array.blank((count, *array.shape[len(self.axes) + 1 :]))

    def fit_array(self, path: str, dtype: str, attributes: Mapping[str, Any], **inner: int) -> Array:
        return Array(
            path,
            dims=(*self.axes, self.row_dimension, *inner),
            shape=(*self.shape, self.replicates, *inner.values()),
            chunks=(*[1] * len(self.axes), self.block_length, *inner.values()),
            dtype=dtype,
            attributes=attributes,
            key_encoding=self.key_encoding,
        )

    @cached_property
    def fit_arrays(self) -> dict[str, Array]:
        """The arrays that have a value, or a vector of them, for each fit. Seals follow this order."""
        parameter, state = {"parameter": len(self.parameters)}, {"state": len(self.states)}

        def numbers(path: str, meaning: str, **inner: int) -> Array:
            return self.fit_array(path, "float64", {"long_name": meaning}, **inner)

        outcomes = {"flag_values": list(range(len(STATUS_NAMES))), "flag_meanings": " ".join(STATUS_NAMES)}
        outcomes |= {"long_name": "outcome of the fit", "coordinates": self.own_name("estimator")}
        warnings = {
            "long_name": "warnings of the fit",
            "flag_masks": [*(1 << bit for bit in range(len(self.flags))), NOT_RECORDED],
            "flag_meanings": " ".join([*self.flags, "not_recorded"]),
        }
        arrays = {
            "status": self.fit_array("status", "uint8", outcomes),
            "estimate": numbers("estimate", "estimate", **parameter),
            "stderr": numbers("stderr", "standard error", **parameter),
            "lower": numbers("lower", "lower end of the interval", **parameter),
            "upper": numbers("upper", "upper end of the interval", **parameter),
            "seconds": numbers("seconds", "seconds that the fit took"),
            "loglik": numbers(self.own_name("loglik"), "log-likelihood"),
            "aic": numbers(self.own_name("aic"), "Akaike information criterion"),
            "bic": numbers(self.own_name("bic"), "Bayesian information criterion"),
            "flags": replace(self.fit_array(self.own_name("flags"), "uint32", warnings), zero=NOT_RECORDED),
            MESSAGE: self.fit_array(MESSAGE, "string", {"long_name": "why the fit is not ok"}),
        }
        if not self.datasets:
            arrays["curve_rmse"] = numbers(
                "curve_rmse", "root mean squared error of the fitted curve", **state
            )
        if self.points:
            arrays["curve"] = numbers("curve", "fitted curve", **state, point=self.points)
            arrays["curve_time"] = numbers("curve_time", "time of each point of the curve", point=self.points)
        return arrays

    @property
    def truth_array(self) -> Array:
        dims, blank = (*self.truth_axes, "parameter"), np.zeros(self.truth_shape)
        return Array.holding("truth", dims, blank, {"long_name": "true value"}, self.key_encoding)

    def label_arrays(self) -> Iterator[tuple[Array, np.ndarray]]:
        """The arrays that follow from the layout alone, each with its content."""

        def holding(path: str, dims: tuple[str, ...], content: np.ndarray) -> tuple[Array, np.ndarray]:
            array = Array.holding(path, dims, content, key_encoding=self.key_encoding)
            return replace(array, chunks=tuple(min(n, _LABELS_PER_CHUNK) for n in array.chunks)), content

        labels: dict[str, Any] = {**self.axes, "parameter": self.parameters, "state": self.states}
        for name, values in labels.items():
            kind = object if isinstance(values[0], str) else np.int64 if name == "N" else float
            yield holding(name, (name,), np.array(values, dtype=kind))
        yield holding(self.own_name("estimator"), ("method",), np.array(self.axes["method"], dtype=object))
        if self.models:
            fitted = np.array([np.isin(self.parameters, self.models[str(m)]) for m in self.axes["model"]])
            yield holding(self.own_name("in_model"), ("model", "parameter"), fitted)
        if self.datasets:
            yield holding("dataset", ("dataset",), np.array(self.datasets, dtype=object))
            yield holding("digest", ("dataset",), np.array(self.digests, dtype=object))
        else:
            yield holding("replicate", ("replicate",), np.arange(self.replicates, dtype=np.int64))

    @property
    def folders(self) -> list[str]:
        """Of every array."""
        labels = [*self.axes, "parameter", "state", self.own_name("estimator"), self.row_dimension]
        labels += ["digest" if self.datasets else "truth", *[self.own_name("in_model")] * bool(self.models)]
        return [*(array.path for array in self.fit_arrays.values()), *labels]
