"""Carry a search over the corners that an estimated time makes at the sampling times.

At a corner Gauss–Newton stalls, before the other unknowns have reached their optimum. So the time is put on
the corner and held while they do. The search then tries either side, and the best of the three is kept.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.kernels.trust_region import CONVERGED, NOT_FINITE
from data2ld.engine.problem.moments import Corner, moments, move
from data2ld.engine.problem.sample import Sample

_NEAR, _BESIDE = 0.02, 1e-3  # of the gap between samples
_ROUNDS = 3
_FEWEST = 10  # evaluations, below which a search was not meant to end

# From some of the jobs, new starts for them, and the unknowns to hold: to the optima from there.
Search = Callable[[Indices, Array, Mask], Any]


def _shifted(
    sample: Sample, source: Indices, points: Array, corners: list[Corner], near: Mask, amounts: Array
) -> tuple[Array, Mask]:
    """The points with each moment moved by `amounts` (moments, jobs) where it is `near`; and what moved."""
    design, every = sample.design, moments(sample.design)
    points, held, places = points.copy(), np.zeros(points.shape, bool), design.unknowns.theta
    for k, (moment, corner) in enumerate(zip(every, corners, strict=True)):
        for run in np.unique(corner.run[near[k]]).tolist():
            jobs = np.flatnonzero(near[k] & (corner.run == run))
            theta, free = (
                points[jobs][:, places],
                moment.moves & np.isin(places, design.unknowns.columns[run]),
            )
            wanted = [own.values(theta, [run]) + (own is moment) * amounts[k, jobs, None] for own in every]
            points[jobs[:, None], places] = move(
                design, theta, sample.scale[source[jobs]], wanted, [run], free
            )
            held[jobs[:, None], places[free]] = True
    return points, held


def pass_corners(
    sample: Sample, optima: Any, search: Search, score: Callable[[Any], Array], evaluations: Any
) -> None:
    """`optima` are rows with a `source`, `points`, a `state` and `evaluations`. They are changed in place."""
    if not (every := moments(sample.design)):
        return
    rows = np.flatnonzero(
        (optima.state != CONVERGED) & (optima.state != NOT_FINITE) & (evaluations >= _FEWEST)
    )
    for _ in range(_ROUNDS):
        if not len(rows):
            return
        corners = [moment.corner(optima.points[rows][:, sample.design.unknowns.theta]) for moment in every]
        near = np.array([np.abs(corner.distance) < _NEAR * corner.gap for corner in corners])
        if not (any_near := near.any(axis=0)).any():
            return
        rows, near, corners = (
            rows[any_near],
            near[:, any_near],
            [Corner(*(x[any_near] for x in own)) for own in corners],
        )
        own, distances = optima[rows], np.array([corner.distance for corner in corners])
        best = search(rows, *_shifted(sample, own.source, own.points, corners, near, distances))
        spent, on_corner, gaps = (
            best.evaluations.copy(),
            best.points.copy(),
            np.array([corner.gap for corner in corners]),
        )
        for side in (-_BESIDE, _BESIDE):
            start, held = _shifted(sample, own.source, on_corner, corners, near, side * gaps)
            beside = search(rows, start, np.zeros_like(held))
            better, spent = score(beside) < score(best) - 1e-6, spent + beside.evaluations
            best[better] = beside[better]
        kept = score(best) <= score(own) + 1e-6
        optima[rows[kept]] = best[kept]
        optima.evaluations[rows] = own.evaluations + spent
        rows = rows[kept & (best.state != CONVERGED)]
