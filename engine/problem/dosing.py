"""The doses of an experiment on our clock, and the episodes into which its resets cut it.

Rows at one time happen in file order. So each dose there comes an instant after the one before, and a sample
an instant after the doses that precede it. An instant is a few roundings of the time.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.data.observations import Doses

_LAGGING = 8  # intervals, by which the doses of a steady state may lag


class Episode(NamedTuple):
    """From a reset, or from the experiment's initial time, until the next reset."""

    run: int
    begin: float
    doses: Doses | None = None
    period: float = 0.0  # if it begins in a steady state; its doses then include the last few before it


def instant(times: Array, span: float) -> Array:
    return np.asarray(2 * np.spacing(np.maximum(np.abs(times), span)))


def sample_times(doses: Doses, times: Array, before: Indices | None, span: float) -> Array:
    """`before` counts the doses that precede each sample. By default all at its time do."""
    first, stop = (np.searchsorted(doses.times, times, side) for side in ("left", "right"))
    preceding = (stop if before is None else np.clip(before, first, stop)) - first
    return np.asarray(times + preceding * instant(times, span))


def _part(doses: Doses, rows: slice | Indices) -> Doses:
    return Doses(*(column[rows] for column in vars(doses).values()))


def _with_train(doses: Doses, lagged: bool) -> Doses:
    """With those earlier doses of the first one's train that can still be arriving an interval before it."""
    period, duration = doses.intervals[0], doses.amounts[0] / doses.rates[0] if doses.rates[0] else 0.0
    count = 1 + math.ceil(duration / period) + _LAGGING * lagged
    train = _part(doses, np.r_[np.zeros(count, np.int64), : len(doses.times)])
    train.times[:count] -= period * np.arange(count, 0, -1)
    return train


def episodes(run: int, begin: float, doses: Doses | None, span: float, lagged: bool) -> list[Episode]:
    if doses is None:
        return [Episode(run, begin)]
    doses = replace(doses, times=sample_times(doses, doses.times, np.arange(1, len(doses.times) + 1), span))
    cuts = [*np.flatnonzero(doses.resets).tolist(), len(doses.times)]
    found = [Episode(run, begin, _part(doses, slice(cuts[0])))]
    for first, stop in pairwise(cuts):
        own, period = _part(doses, slice(first, stop)), float(doses.intervals[first])
        found.append(Episode(run, float(own.times[0]), _with_train(own, lagged) if period else own, period))
    return found
