"""The noise of simulated observations, and what it does to the Cramér–Rao bound.

An observation is truth + sd × e. Along each series e[0] = z[0] and e[i] = φ e[i-1] + sqrt(1 - φ²) z[i],
with z independent and of unit variance, so `sd` is the standard deviation whatever the distribution and φ.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from data2ld.engine import InputError
from data2ld.orchestrator.campaign.tables import NoiseTable
from data2ld.orchestrator.sources import streams

Array = NDArray[np.float64]
Blocks = Sequence[tuple[int, str, slice]]  # experiment, series, and its place among the observations


def unit_sd(noise: NoiseTable, blocks: Blocks, values: Array) -> Array:
    """The standard deviation of each observation at sigma = 1.

    The range of a series is taken over all experiments, as one instrument measures them all.
    """
    sd = np.abs(values) if noise.scale == "proportional" else np.ones_like(values)
    for name in dict.fromkeys(name for _, name, _ in blocks):
        rows = np.r_[tuple(place for _, series, place in blocks if series == name)]
        size = np.abs(values[rows]).max()
        spread = np.ptp(values[rows]) if noise.scale == "range" else size
        if noise.scale != "absolute" and spread <= 1e-13 * size:
            raise InputError(
                f'the true {name} is constant, so scale = "{noise.scale}" gives it no noise. '
                'Change the truth, or set scale = "absolute" in [noise].'
            )
        sd[rows] *= noise.multiplier.get(name, 1.0) * (spread if noise.scale == "range" else 1.0)
    return sd


def draw(noise: NoiseTable, blocks: Blocks, labels: object, replicates: NDArray[np.int64]) -> Array:
    """e, as (replicates, observations)."""
    n = max(place.stop for _, _, place in blocks)
    if noise.df is None:
        errors = streams.gaussian(labels, replicates, n)
    else:
        errors = streams.student(labels, replicates, n, noise.df)
    if noise.ar1:
        from scipy.signal import lfilter  # slow to import

        for _, _, place in blocks:
            errors[:, place][:, 1:] *= math.sqrt(1 - noise.ar1**2)
            errors[:, place] = lfilter([1.0], [1.0, -noise.ar1], errors[:, place], axis=1)
    return errors


def whiten(noise: NoiseTable, blocks: Blocks, rows: Array) -> Array:
    """The map from e back to z, applied to each column of `rows`."""
    white = rows.copy()
    for _, _, place in blocks:
        white[place][1:] = (rows[place][1:] - noise.ar1 * rows[place][:-1]) / math.sqrt(1 - noise.ar1**2)
    return white


def information(noise: NoiseTable) -> float:
    """The Fisher information of one z about its location; 1 for a Gaussian."""
    df = noise.df
    return 1.0 if df is None else df * (df + 1) / ((df - 2) * (df + 3))
