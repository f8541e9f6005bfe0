"""Say what the data leave in doubt: undetermined parameters, bounds, and series that are too short."""

from itertools import combinations

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.status import FAILED
from data2ld.engine.inference.covariance import LEAST_FREEDOM
from data2ld.engine.inference.fits import Fits
from data2ld.engine.inference.identify import BlindSpot
from data2ld.engine.problem.design import Design

_FEW = 4  # degrees of freedom
_RUNAWAY = 100  # times the expected size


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
