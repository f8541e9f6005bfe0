"""Gross outliers: totals, codes for a missing value, slipped digits.

Such a value can pull the curve onto itself, so its residual need not show it. Suspects are found cheaply,
and each is judged by a fit without them: by its prediction error, against Student's t.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.data.observations import Observations
from data2ld.engine.problem.design import Design
from data2ld.engine.results.holdout import Refit, measured

_FEWEST = 6  # values of a series
_CHANCE = 1e-3  # of a false alarm in a data set, if the noise is as the model says
_LEAST_T = 8.0  # since real noise has longer tails
_GROSS = 0.3  # of the value, or of the range of its series
_APART = 0.5  # the gap that sets values apart from the rest, in ranges of the rest
_STANDS_OUT = 6.0  # times the noise that neighbouring residuals show
_DWARFS = 10.0  # times the median residual
_MOST_REFITS = 3
_MOST_NAMED = 3


class _Suspects(NamedTuple):
    series: str
    places: Indices  # among all observations
    span: float  # the range of the series' other values


def _apart(values: Array) -> Mask:
    """The highest and the lowest values, up to a quarter each, that a wide gap parts from the rest."""
    ordered, most = np.sort(values), max(len(values) // 4, 1)
    found = np.zeros(len(values), bool)
    for sign, rising in ((1, ordered), (-1, -ordered[::-1])):
        edges = rising[-most - 1 :]
        wide = np.diff(edges) > _APART * (edges[:-1] - rising[len(values) // 8])
        if wide.any():
            found |= sign * values > edges[wide.argmax()]
    return found


def _roughness(residuals: Array) -> float:
    """An SD of the noise that a smooth distortion of the curve hardly raises."""
    return float(np.sqrt(np.mean(np.diff(residuals, 2) ** 2) / 6)) if len(residuals) > 2 else np.inf


def _jagged(residuals: Array) -> Mask:
    """The few residuals that dwarf the others; else the one that causes the sharpest bend."""
    sizes, places = np.abs(residuals), np.arange(len(residuals))
    huge = sizes >= max(sizes.max() / 3, _DWARFS * np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])
    if 0 < 4 * huge.sum() <= len(sizes):
        return np.asarray(huge)
    bend = int(np.abs(np.diff(residuals, 2)).argmax())
    return np.asarray(places == min(range(bend, bend + 3), key=lambda k: _roughness(residuals[places != k])))


def _is_gross(values: Array, fitted: Array, span: float, share: float = _GROSS) -> Mask:
    return np.abs(values - fitted) > share * np.minimum(np.maximum(np.abs(values), np.abs(fitted)), span)


def _suspects(design: Design, data: Observations, values: Array, fitted: Array) -> Iterator[_Suspects]:
    for name in design.series:
        if len(own := measured(design, data, name)) < _FEWEST or design.system.noise.of(name).df:
            continue
        y, curve = values[own], fitted[own]
        residuals = (y - curve) * np.sqrt(design.weights[own])
        sizes, apart = np.abs(residuals), _apart(y)
        sets = [apart] if apart.any() else []
        if _is_gross(y, curve, np.ptp(y), _GROSS / 3)[sizes.argmax()] or sets:
            sets += [x for x in [_jagged(residuals)] if (x != apart).any()]
        for chosen in sets:
            span = float(np.ptp(y[~chosen])) if not chosen.all() else np.inf
            spoils_the_fit = chosen is apart and np.abs(y - curve).max() > _GROSS * span
            stands_out = sizes.max() > _STANDS_OUT * _roughness(residuals[~chosen])
            if spoils_the_fit or (stands_out and _is_gross(y, curve, span, _GROSS / 3)[sizes.argmax()]):
                yield _Suspects(name, own[chosen], span)


def _in_line(design: Design, values: Array, places: Indices) -> Mask:
    """Whether each lies between its neighbours in time. If the curve misses it, the model is at fault."""
    ends = [end for _, _, rows in design.blocks for end in (rows.start, rows.stop - 1)]
    padded = np.pad(values, 1)
    between = (values[places] - padded[places]) * (padded[places + 2] - values[places]) > 0
    lone = ~np.isin(places - 1, places) & ~np.isin(places + 1, places)
    return np.asarray(between & lone & ~np.isin(places, ends))


def _convicted(
    design: Design, data: Observations, values: Array, suspects: _Suspects, refit: Refit
) -> dict[int, float]:
    """What the other samples predict, at the place of each outlier."""
    name, places, span = suspects
    others, holdout = np.setdiff1d(measured(design, data, name), places), refit(places)
    if holdout is None or not (freedom := holdout.freedom(name, len(others))) >= 1:
        return {}
    expected, curve = holdout.curve(name, places), holdout.curve(name, others)
    uncertainty = holdout.variances(name, places)
    limit = max(_LEAST_T, -float(stdtrit(freedom, _CHANCE / 2 / len(values))))
    guilty = _is_gross(values[places], expected, span) & ~_in_line(design, values, places)
    for power in (
        (0,) if design.system.noise.of(name).scale == "absolute" else (0, 2)
    ):  # of the curve in the noise
        noise = (design.weights[others] * (values[others] - curve) ** 2 / curve**power).sum() / freedom
        variance = noise * expected**power / design.weights[places] + uncertainty
        guilty &= (values[places] - expected) ** 2 > limit**2 * variance
    return dict(zip(places[guilty].tolist(), expected[guilty].tolist(), strict=True))


def _describe(design: Design, data: Observations, place: int, expected: float) -> str:
    run, name, rows = next(block for block in design.blocks if place < block.rows.stop)
    series, index = data.experiments[run].series[name], place - rows.start
    sample = f"{name} = {series.values[index]:.12g} at {series.times[index]:g}"
    if series.rows is not None and data.reading is not None:
        remark = data.reading.remark(int(series.rows[index]))
        sample = f"row {series.rows[index]}{f' ({remark})' * bool(remark)} has {sample}"
    return f"{sample}, where the other samples give {expected:.3g}"


@np.errstate(all="ignore")
def outlier_warnings(
    design: Design, data: Observations, values: Array, fitted: Array, refit: Refit
) -> list[str]:
    """`data` are laid out as `design` is, and have these `values`."""
    if not np.isfinite(fitted).all():
        return []
    found: dict[int, float] = {}
    settled: set[str] = set()
    for suspects in list(_suspects(design, data, values, fitted))[:_MOST_REFITS]:
        if suspects.series not in settled and (own := _convicted(design, data, values, suspects, refit)):
            found |= own
            settled.add(suspects.series)
    if not found:
        return []
    named = "; ".join(_describe(design, data, place, found[place]) for place in list(found)[:_MOST_NAMED])
    more = f"; and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
    return [
        f"{'A gross outlier was' if len(found) == 1 else 'Gross outliers were'} fitted: {named}{more}. "
        "Remove a row that is no sample, such as a total, or name a code for missing with --missing."
    ]
