"""What the data cannot determine: the directions in which the fitted values do not change."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.inference.covariance import correlation
from data2ld.engine.problem.sample import Sample

_SINGULAR = 1e-12  # an eigenvalue of the unknowns' correlation-scaled information
_INERT = 1e-16  # the squared relative change of the fit when an unknown doubles
_INVOLVED = 1e-4


class BlindSpot(NamedTuple):
    unknowns: Array  # the parameters, and the free initial values if they were examined too
    units: Array  # (U,)
    directions: Array  # (U, r): orthonormal, in those units

    def hides(self, gradients: Array) -> Mask:
        """Whether functions of the first unknowns, with these gradients (m, ≤ U), are undetermined."""
        count = gradients.shape[1]
        scaled = gradients * self.units[:count]
        along = np.linalg.norm(scaled @ self.directions[:count], axis=1)
        return np.asarray(along > _INVOLVED * np.linalg.norm(scaled, axis=1))

    def pins(self, count: int) -> Indices:
        """Some of the first `count` unknowns which, if known, would determine the others of them."""
        triangle, order = qr(self.directions[:count].T, mode="r", pivoting=True)
        return np.asarray(order[: (np.abs(triangle.diagonal()) > _INVOLVED).sum()])


def influence(sample: Sample, rows: Indices, precision: Array, information: Array, sizes: Array) -> Array:
    """(B, U): the squared relative change of the fit when each unknown changes by its size."""
    signal = (sample.signal[rows] * precision * sample.design.counts).sum(axis=1, keepdims=True)
    return np.asarray(information.diagonal(axis1=1, axis2=2) * sizes**2 / signal)


def find_blind_spots(
    sample: Sample, precision: Array, unknowns: Array, scales: Array, information: Array
) -> dict[int, BlindSpot]:
    """By row, for those data sets that have one."""
    sizes = np.maximum(np.abs(unknowns), scales)
    inert = influence(sample, sample.rows, precision, information, sizes) < _INERT
    return blind_spots_of(information, inert, unknowns, sizes)


def blind_spots_of(information: Array, inert: Mask, unknowns: Array, sizes: Array) -> dict[int, BlindSpot]:
    """`inert` marks the unknowns that have no effect at all."""
    if not unknowns.shape[1]:
        return {}
    scaled, units = correlation(information, inert)
    np.einsum("jii->ji", scaled)[inert] = 0.0
    found = {}
    for row in np.flatnonzero(np.linalg.eigvalsh(scaled)[:, 0] < _SINGULAR).tolist():
        values, vectors = np.linalg.eigh(scaled[row])
        own = np.where(inert[row], sizes[row] * 1e8, units[row])
        found[row] = BlindSpot(unknowns[row], own, vectors[:, values <= max(_SINGULAR, values[0])])
    return found


def pinned(blind: dict[int, BlindSpot], shape: tuple[int, ...]) -> Mask:
    held = np.zeros(shape, bool)
    for row, spot in blind.items():
        held[row, spot.pins(shape[1]) if shape[1] else []] = True
    return held
