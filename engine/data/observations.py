"""Clean data: what the reader hands to the numerics. Every number is finite and every time axis sorted."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Series:
    """Samples of one quantity. Times may be tied. `weights` are positive relative precisions."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    weights: NDArray[np.float64] | None = None


@dataclass(frozen=True)
class Experiment:
    """One run of the system, with its own initial state and inputs."""

    series: Mapping[str, Series]  # by state or output; none is empty
    inputs: Mapping[str, Series] = field(default_factory=dict)  # every input of the model, with no tied times
    label: str = ""


@dataclass(frozen=True)
class TimeAxis:
    """The time column's name and, if it held dates or clock times, how they became numbers."""

    name: str = "t"
    origin: str | None = None
    unit: str | None = None

    def to_numbers(self, times: ArrayLike) -> NDArray[np.float64]:
        """`times` on the axis of the fit."""
        return np.atleast_1d(np.asarray(times, dtype=np.float64))


@dataclass(frozen=True)
class Observations:
    experiments: tuple[Experiment, ...]
    axis: TimeAxis = TimeAxis()
    n_missing: int = 0
    warnings: tuple[str, ...] = ()
