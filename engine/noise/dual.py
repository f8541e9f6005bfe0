"""Numbers that carry their derivatives: along the last axis stands the value, then one slope a column."""

import numpy as np

from data2ld.engine.base.arrays import Array


def chain(inner: Array, value: Array, slope: Array) -> Array:
    """f(inner), from the value and the slope of f there."""
    out = inner * slope[..., None]
    out[..., 0] = value
    return out


def product(a: Array, b: Array) -> Array:
    out = a * b[..., :1]
    out[..., 1:] += a[..., :1] * b[..., 1:]
    return out


def root(a: Array) -> Array:
    value = np.sqrt(a[..., 0])
    return chain(a, value, np.where(value > 0, 0.5 / value, 0.0))


def complement(a: Array) -> Array:
    """1 − a."""
    out = -a
    out[..., 0] += 1.0
    return out


def widen(a: Array, width: int) -> Array:
    """With further columns, on which it does not depend."""
    out = np.zeros((*a.shape[:-1], width))
    out[..., : a.shape[-1]] = a
    return out
