"""Say what the data leave in doubt: undetermined parameters, bounds, and series that are too short."""

from itertools import combinations

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.status import Flag
from data2ld.engine.inference.covariance import LEAST_FREEDOM
from data2ld.engine.inference.fits import Fits
from data2ld.engine.inference.identify import BlindSpot
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.moments import moments

_ON_CORNER = 1e-6  # of the gap between samples
_FEW = 4  # degrees of freedom
_RUNAWAY = 100  # times the expected size


def _combinations(design: Design, spot: BlindSpot, hidden: list[int]) -> list[str]:
    """Those products, ratios, sums and differences of undetermined parameters that are determined."""
    theta, names, found = spot.point[spot.theta], design.parameters, []

    def is_known(members: tuple[int, ...], slopes: Array) -> bool:
        gradient = np.zeros((1, len(theta)))
        gradient[0, members] = slopes
        return bool(np.isfinite(gradient).all() and not spot.hides(gradient, spot.theta)[0])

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


def listed(names: list[str]) -> str:
    names = names if len(names) <= 8 else [*names[:7], f"{len(names) - 7} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _report_blind_spot(fits: Fits, row: int, hidden: list[int]) -> None:
    sample, design = fits.sample, fits.sample.design
    names = listed([design.parameters[k] for k in hidden])
    if known := _combinations(design, fits.blind[row], hidden):
        text = f"The data determine only {listed(known)}, not {names} separately."
    else:
        text = f"The data cannot determine {names}."
    arbitrary = f"{'Its value is' if len(hidden) == 1 else 'Their values are'} arbitrary."
    fits.verdicts.warn(
        row, Flag.UNDETERMINED, f"{text} {arbitrary} Fix a parameter or an initial value, or observe more."
    )
    sizes = np.maximum(sample.scale[row], np.abs(sample.start[row])) * _RUNAWAY * (30 if known else 1)
    if far := [design.parameters[k] for k in hidden if abs(fits.theta[row, k]) > sizes[k]]:
        fits.verdicts.reject(
            [row], f"{listed(far)} ran off to where the fit no longer changes. Give a start or bounds."
        )


def _report_events(fits: Fits) -> None:
    design, verdicts = fits.sample.design, fits.verdicts
    for moment in moments(design):
        corner, hidden = moment.corner(fits.theta), fits.hidden[:, moment.moves].any(axis=1)
        for row in np.flatnonzero(
            (np.abs(corner.distance) < _ON_CORNER * corner.gap) & ~hidden & ~verdicts.failed
        ):
            text = (
                f"The estimate of {listed(moment.names)} puts an event on a sampling time. The fit has "
                "a corner there, so the standard errors mean little: use --intervals profile."
            )
            verdicts.warn(row, Flag.ON_CORNER, text)
        for row in np.flatnonzero(hidden & ~verdicts.failed) if moment.input and not moment.runs else ():
            text = (
                f"The input {moment.input} never changes, so its delay has no effect. If it was switched "
                f"on at its first sample, say so under [inputs]: {moment.input} = {{ before = 0 }}."
            )
            verdicts.warn(row, Flag.UNDETERMINED, text)


def report_doubts(fits: Fits) -> None:
    design, verdicts = fits.sample.design, fits.verdicts
    for row in fits.blind:
        if not verdicts.failed[row] and (hidden := np.flatnonzero(fits.hidden[row]).tolist()):
            _report_blind_spot(fits, row, hidden)
    for row, k in zip(*np.nonzero((fits.theta <= design.lower) | (fits.theta >= design.upper)), strict=True):
        text = f"{design.parameters[k]} is on its bound, where standard errors are only a rough guide."
        verdicts.warn(row, Flag.ON_BOUND, text)
    _report_events(fits)
    exhausted = fits.freedom < LEAST_FREEDOM
    verdicts.reject(
        exhausted, "The fit has as many unknowns as observations. Add data, or fix some parameters."
    )
    if len(design.counts) > 1:
        _report_short_series(fits)


def _report_short_series(fits: Fits) -> None:
    """A series that the fit can pass through would claim to have no noise."""
    fix, verdicts = 'Add data, or use noise = "shared" with weights.', fits.verdicts
    for group, name in enumerate(fits.sample.design.noise_groups):
        own = fits.errors.group_freedom[:, group]
        verdicts.reject(own < LEAST_FREEDOM, f"{name} has too few observations to show its own noise. {fix}")
        for row in np.flatnonzero((own >= LEAST_FREEDOM) & (own < _FEW)):
            text = f"The noise of {name} rests on only {own[row]:.1f} degrees of freedom. {fix}"
            verdicts.warn(row, Flag.WEAK_NOISE, text)
