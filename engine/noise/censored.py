"""Values that are only known to lie beyond a limit: each counts by its probability (Beal's method M3)."""

from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array, Sides
from data2ld.engine.noise.gaussian import Gaussian


class Tail(NamedTuple):
    """The log probability, and minus its first two derivatives by the standardised limit."""

    log_probability: Array
    pull: Array
    curvature: Array


def tail(distribution: Gaussian, z: Array, sides: Sides) -> Tail:
    inside = -sides * z
    log_probability = distribution.log_below(inside)
    hazard = np.exp(distribution.log_density(inside) - log_probability)
    curvature = hazard * (hazard + distribution.pull(inside))  # negative far out in a heavy tail
    return Tail(log_probability, hazard * sides, np.maximum(curvature, 0.0))


def limits(values: Array, sides: Sides) -> tuple[Array, Array]:
    """For one series, the limits below and above which each value would have been censored.

    An observed value takes the nearest of the series' limits that it does not pass.
    """
    found = []
    for side in (-1, 1):
        marks = np.append(-np.inf, np.unique(-side * values[sides == side]))
        found.append(-side * marks[np.searchsorted(marks, -side * values, "right") - 1])
    return found[0], found[1]


def censor(values: Array, lower: Array | float, upper: Array | float) -> tuple[Array, Sides]:
    """What an instrument with these limits records."""
    sides = (values > upper).astype(np.int8) - (values < lower)
    return np.clip(values, lower, upper), sides.astype(np.int8)
