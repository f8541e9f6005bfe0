"""What the data cannot determine: the directions in which the fitted values do not change."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from data2ld.engine.inference.covariance import LEAST_FREEDOM, correlation
from data2ld.engine.inference.fits import FAILED, Fits
from data2ld.engine.kernels.lanes import Array, Indices, Mask
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.sample import Sample

_SINGULAR = 1e-12  # an eigenvalue of the unknowns' correlation-scaled information
_INERT = 1e-16  # the squared relative change of the fit when an unknown doubles
_INVOLVED = 1e-4
_FEW = 4  # degrees of freedom
_RUNAWAY = 100  # times the expected size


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


def _combinations(design: Design, spot: BlindSpot, hidden: list[int]) -> list[str]:
    """Those products, ratios, sums and differences of undetermined parameters that are determined."""
    theta, names, found = spot.unknowns[: len(design.parameters)], design.parameters, []

    def is_known(members: tuple[int, ...], slopes: Array) -> bool:
        gradient = np.zeros((1, len(theta)))
        gradient[0, members] = slopes
        return bool(np.isfinite(gradient).all() and not spot.hides(gradient)[0])

    left = set(hidden[:12])
    for count in (2, 3, 4):
        for members in combinations(hidden[:12], count):
            if not set(members) & left:
                continue
            for below in (c for n in range(count // 2 + 1) for c in combinations(members[::-1], n)):
                signs = np.array([-1.0 if k in below else 1.0 for k in members])
                for kinds, marks, slopes in (
                    (("product", "ratio"), ("*", "/"), signs / theta[list(members)]),
                    (("sum", "difference"), (" + ", " - "), signs),
                ):
                    if set(members) & left and is_known(members, slopes):
                        top = marks[0].join(names[k] for k in members if k not in below)
                        found.append(
                            f"the {kinds[bool(below)]} {marks[1].join([top, *(names[k] for k in below)])}"
                        )
                        left -= set(members)
    return found


def _listed(names: list[str]) -> str:
    names = names if len(names) <= 8 else [*names[:7], f"{len(names) - 7} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def report_blind_spots(fits: Fits, blind: dict[int, BlindSpot]) -> None:
    """Take the standard errors from undetermined parameters, and say why. Flag those on a bound."""
    sample, design = fits.sample, fits.sample.design
    fits.blind = blind
    for row, spot in blind.items():
        fits.undetermined[row] = spot.hides(np.eye(len(design.parameters)))
        if fits.status[row] == FAILED or not (hidden := np.flatnonzero(fits.undetermined[row]).tolist()):
            continue
        names = _listed([design.parameters[k] for k in hidden])
        if known := _combinations(design, spot, hidden):
            text = f"The data determine only {_listed(known)}, not {names} separately."
        else:
            text = f"The data cannot determine {names}."
        fix = "Fix a parameter or an initial value, or observe more."
        fits.warn(
            row, f"{text} {'Its value is' if len(hidden) == 1 else 'Their values are'} arbitrary. {fix}"
        )
        sizes = np.maximum(sample.scale[row], np.abs(sample.start[row])) * _RUNAWAY * (30 if known else 1)
        if far := [k for k in hidden if abs(fits.theta[row, k]) > sizes[k]]:
            runaway = _listed([design.parameters[k] for k in far])
            fits.reject(
                [row], f"{runaway} ran off to where the fit no longer changes. Give a start or bounds."
            )
    for row, k in zip(*np.nonzero((fits.theta <= design.lower) | (fits.theta >= design.upper)), strict=True):
        fits.warn(
            row, f"{design.parameters[k]} is on its bound, where standard errors are only a rough guide."
        )
    exhausted = fits.freedom < LEAST_FREEDOM
    fits.undetermined[exhausted] = True
    fits.reject(exhausted, "The fit has as many unknowns as observations. Add data, or fix some parameters.")
    if len(design.counts) > 1:
        _report_short_series(fits)


def _report_short_series(fits: Fits) -> None:
    """A series that the fit can pass through would claim to have no noise."""
    fix = 'Add data, or use noise = "shared" with weights.'
    for group, name in enumerate(fits.sample.design.series):
        own = fits.errors.group_freedom[:, group]
        fits.reject(own < LEAST_FREEDOM, f"{name} has too few observations to show its own noise. {fix}")
        for row in np.flatnonzero((own >= LEAST_FREEDOM) & (own < _FEW)):
            fits.warn(row, f"The noise of {name} rests on only {own[row]:.1f} degrees of freedom. {fix}")
