"""The Kalman filter and smoother, for errors e = h·x + white noise, where x is hidden and x ← Φx + noise(Q).

The filter takes one observation at a time, and turns its error and its white variance r into an innovation
and the variance of that. Innovations are independent, and their densities multiply to that of the errors:

    v = e − h·x,    c = Ph,    F = h·c + r,    x ← x + c·v/F,    P ← P − c·cᵀ/F.

Every number is dual, with D columns, so derivatives take the same steps. The smoother is the backward
recursion of Bryson and Frazier, which inverts nothing. Both are compiled only when a fit needs them.
"""

import math
from typing import NamedTuple

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels.compiler import inlined, kernel


class Tables(NamedTuple):
    """The tables of one job may stand for all. A transition of 0 starts a new experiment or series."""

    order: Indices  # (N,): the observations, as the filter meets them
    steps: Indices  # (N,): the transition that leads to each, or −1 for none
    transition: Array  # (jobs, K, n, n, D): Φ
    covariance: Array  # (jobs, K, n, n, D): Q
    loading: Array  # (jobs, N, n, D): h


class Space(NamedTuple):
    state: Array  # (3, n, D): x, c, and a spare
    spread: Array  # (2, n, n, D): P, and a spare
    scalars: Array  # (2, D): 1/F, and h·x


@inlined
def _add(out: Array, a: Array, b: Array) -> None:
    """out += a·b"""
    x, y, before = a[0], b[0], out[0]
    for d in range(len(out)):
        out[d] += x * b[d] + y * a[d]
    out[0] = before + x * y


@inlined
def _set(out: Array, a: Array, factor: float) -> None:
    for d in range(len(out)):
        out[d] = factor * a[d]


@inlined
def _clear(out: Array) -> None:
    for d in range(len(out)):
        out[d] = 0.0


@inlined
def _advance(transition: Array, covariance: Array, space: Space) -> None:
    state, moved, spread, half = space.state[0], space.state[2], space.spread[0], space.spread[1]
    size = len(state)
    for i in range(size):
        _clear(moved[i])
        for j in range(size):
            _add(moved[i], transition[i, j], state[j])
            _clear(half[i, j])
            for k in range(size):
                _add(half[i, j], transition[i, k], spread[k, j])
    for i in range(size):
        _set(state[i], moved[i], 1.0)
        for j in range(i + 1):
            _set(spread[i, j], covariance[i, j], 1.0)
            for k in range(size):
                _add(spread[i, j], half[i, k], transition[j, k])
            _set(spread[j, i], spread[i, j], 1.0)


@inlined
def _foresee(loading: Array, variance: Array, space: Space) -> None:
    """Set c, and h·x in the second scalar. Turn r into F."""
    state, cross, spread = space.state[0], space.state[1], space.spread[0]
    _clear(space.scalars[1])
    for i in range(len(state)):
        _clear(cross[i])
        for j in range(len(state)):
            _add(cross[i], spread[i, j], loading[j])
        _add(variance, loading[i], cross[i])
        _add(space.scalars[1], loading[i], state[i])


@inlined
def _update(innovation: Array, variance: Array, space: Space) -> None:
    state, cross, gain, spread = space.state[0], space.state[1], space.state[2], space.spread[0]
    inverse = space.scalars[0]
    _set(inverse, variance, -1.0 / variance[0] ** 2)
    inverse[0] = 1.0 / variance[0]
    for i in range(len(state)):
        _clear(gain[i])
        _add(gain[i], cross[i], inverse)
        _add(state[i], gain[i], innovation)
        _set(gain[i], gain[i], -1.0)
        for j in range(i + 1):
            _add(spread[i, j], gain[i], cross[j])
            _set(spread[j, i], spread[i, j], 1.0)


@kernel
def run_filter(
    tables: Tables, errors: Array, variances: Array, crosses: Array, space: Space, drawing: bool
) -> None:
    """Overwrite `errors` and `variances`, (jobs, N, D). `crosses`, (jobs, N, n), keeps each c.

    An infinite r marks a time without an observation. When `drawing`, run the other way: `errors` come as
    standardised innovations, and leave as errors.
    """
    size, foreseen = len(space.state[0]), space.scalars[1]
    for job in range(len(errors)):
        own = min(job, len(tables.loading) - 1)
        for i in range(size):
            _clear(space.state[0, i])
            for j in range(size):
                _clear(space.spread[0, i, j])
        for k in range(len(tables.order)):
            row, step = tables.order[k], tables.steps[k]
            error, variance = errors[job, row], variances[job, row]
            if step >= 0:
                _advance(tables.transition[own, step], tables.covariance[own, step], space)
            _foresee(tables.loading[own, row], variance, space)
            if drawing:
                error[0] = foreseen[0] + math.sqrt(max(variance[0], 0.0)) * error[0]
            drawn = error[0]
            for d in range(len(error)):
                error[d] -= foreseen[d]
            for i in range(size):
                crosses[job, row, i] = space.state[1, i, 0]
            if 0.0 < variance[0] < math.inf:
                _update(error, variance, space)
            if drawing:
                error[0] = drawn


@inlined
def _go_back(transition: Array, pull: Array, firmness: Array, space: Space) -> None:
    """pull ← Φᵀ pull, and firmness ← Φᵀ firmness Φ."""
    moved, half, size = space.state[2], space.spread[1], len(pull)
    for i in range(size):
        _clear(moved[i])
        for j in range(size):
            for d in range(pull.shape[1]):
                moved[i, d] += transition[j, i, 0] * pull[j, d]
            half[i, j, 0] = 0.0
            for k in range(size):
                half[i, j, 0] += transition[k, i, 0] * firmness[k, j, 0]
    for i in range(size):
        _set(pull[i], moved[i], 1.0)
        for j in range(size):
            firmness[i, j, 0] = 0.0
            for k in range(size):
                firmness[i, j, 0] += half[i, k, 0] * transition[k, j, 0]


@kernel
def run_smoother(tables: Tables, errors: Array, variances: Array, crosses: Array, space: Space) -> None:
    """After the filter of one job, with a cleared `space`. Here each column is a record of its own.

    At each time without an observation, `errors` (N, D) becomes what it was before the filter, less the
    smoothed h·x; and `variances` (N,) becomes the variance of that h·x.
    """
    pull, lever, firmness, along = space.state[0], space.state[1], space.spread[0], space.scalars[0]
    for k in range(len(tables.order) - 1, -1, -1):
        row, step = tables.order[k], tables.steps[k]
        loading, cross, prior, explained = tables.loading[0, row], crosses[0, row], 0.0, 0.0
        _clear(along)
        for i in range(len(cross)):
            lever[i, 0] = 0.0
            for j in range(len(cross)):
                lever[i, 0] += firmness[i, j, 0] * cross[j]
            prior, explained = prior + loading[i, 0] * cross[i], explained + cross[i] * lever[i, 0]
            for d in range(len(along)):
                along[d] += cross[i] * pull[i, d]
        for d in range(len(along)):
            errors[row, d] -= along[d]
        inverse = 1.0 / variances[row] if variances[row] > 0.0 else 0.0
        for i in range(len(cross)):
            for d in range(len(along)):
                pull[i, d] += loading[i, 0] * inverse * errors[row, d]
            for j in range(len(cross)):
                both = loading[i, 0] * loading[j, 0] * (1.0 + explained * inverse)
                firmness[i, j, 0] += inverse * (
                    both - loading[i, 0] * lever[j, 0] - lever[i, 0] * loading[j, 0]
                )
        variances[row] = prior - explained
        if step >= 0:
            _go_back(tables.transition[0, step], pull, firmness, space)
