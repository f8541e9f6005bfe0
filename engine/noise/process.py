"""White noise that drives the equations."""

from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError
from data2ld.engine.noise import dual
from data2ld.engine.noise.track import Hidden, Track
from data2ld.engine.problem.design import Design


class Drift(NamedTuple):
    """In dual numbers, whose columns may stop before those of the levels."""

    transition: Array  # (jobs, K, n, n, D)
    covariances: Array  # (jobs, driven states, K, n, n, D): for noise of unit variance in each
    loading: Array  # (jobs, N, n, D)

    def hidden(self, levels: Array) -> Hidden:
        """`levels` are the driving variances, (jobs, driven states, D)."""
        width = levels.shape[2]
        covariance = np.zeros((*self.transition.shape[:-1], width))
        for k in range(levels.shape[1]):
            covariance += dual.product(
                dual.widen(self.covariances[:, k], width), levels[:, k, None, None, None]
            )
        return Hidden(dual.widen(self.transition, width), covariance, dual.widen(self.loading, width))


class Process:
    track: Track

    def __init__(self, design: Design, states: tuple[str, ...]) -> None:
        raise InputError("Process noise is not supported. Leave it out.")

    def drift(self, points: Array, derivatives: bool) -> Drift:
        raise NotImplementedError
