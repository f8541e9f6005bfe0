"""The Gaussian distribution of a standardised error z, and what every distribution must give."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from data2ld.engine.base.arrays import Array

Uniform = Callable[[int], Array]  # (data sets, width) numbers strictly between 0 and 1


class Gaussian:
    """A distribution is symmetric, and has mean 0 and variance 1."""

    location_information = 1.0  # Fisher's, about the mean in SDs
    scale_information = 2.0  # and about log SD
    uniforms = 1  # that one draw takes

    def log_density(self, z: Array) -> Array:
        return -0.5 * (z * z + math.log(2 * math.pi))

    def pull(self, z: Array) -> Array:
        """Minus the slope of the log density."""
        return z

    def log_below(self, z: Array) -> Array:
        return np.asarray(special.log_ndtr(z))

    def quantile(self, share: float, freedom: float) -> float:
        """Of a new error over its SD, where that was estimated with `freedom` degrees of freedom."""
        return float(special.stdtrit(freedom, share))

    def draw(self, uniform: Array) -> Array:
        """`uniform` is (data sets, at least `uniforms`, N)."""
        return np.asarray(special.ndtri(uniform[:, 0]))
