"""Gauss–Newton in a trust region, with bounds, as a state machine that the caller feeds.

The caller evaluates its residuals r and their Jacobian J at `trial[lane]`, puts the normal matrix
[r J]ᵀ[r J] in `fresh[lane]`, and calls `advance`, until the job's state is no longer SEARCHING.

A step s minimises ‖r + Js‖ subject to ‖s/D‖ ≤ radius, with D = max(|θ|, scale), by the Newton iteration on
the damping of Moré and Sorensen (1983). A parameter on a bound that the step would cross is held there.
Progress is measured against the noise variance v: a step that gains δ²v moves θ by δ standard errors.
"""

import math
from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels.compiler import step

SEARCHING, CONVERGED, EXHAUSTED, STALLED, NOT_FINITE = range(5)
_ROUNDING = 1e-14  # of the normal matrix's diagonal, which is added to it
_RADIUS, _PROMISE, _LENGTH = range(3)


class Searches(NamedTuple):
    """One row for each job."""

    theta: Array  # (jobs, P): the start, and then the best point
    scale: Array  # (jobs, P); 0 holds a parameter where it is
    tolerance: Array  # (jobs,), in standard errors
    least_variance: Array  # (jobs,): for data without noise
    normal: Array  # (jobs, P + 1, P + 1) at the best point
    remaining: Array  # (jobs,): what a full step from there would gain, over the variance
    state: Indices  # (jobs,)
    evaluations: Indices  # (jobs,)
    most_evaluations: Indices  # (jobs,)
    lower: Array  # (P,)
    upper: Array  # (P,)
    freedom: float  # residual degrees of freedom


class Scratch(NamedTuple):
    trial: Array  # (lanes, P)
    fresh: Array  # (lanes, P + 1, P + 1)
    memory: Array  # (lanes, 3): the radius, and the promised gain and length of the last step
    factor: Array  # (P, P)
    vectors: Array  # (3, P): D or 0 for a parameter that is held; the step over D; a spare


def make_searches(
    theta: Array,
    scale: Array,
    bounds: tuple[Array, Array],
    *,
    tolerance: Array | float,
    least_variance: Array,
    freedom: float,
    most_evaluations: Indices | int,
) -> Searches:
    total, size = theta.shape
    state, evaluations, most = np.zeros((3, total), np.int64)
    remaining, tolerances = np.zeros((2, total))
    most[:], tolerances[:] = most_evaluations, tolerance
    normal = np.zeros((total, size + 1, size + 1))
    given = np.array(theta, order="C"), np.ascontiguousarray(scale), tolerances, least_variance
    return Searches(*given, normal, remaining, state, evaluations, most, *bounds, float(freedom))


def make_scratch(lanes: int, size: int) -> Scratch:
    shapes = (lanes, size), (lanes, size + 1, size + 1), (lanes, 3), (size, size), (3, size)
    return Scratch(*map(np.zeros, shapes))


@step
def damped_step(normal: Array, damping: float, factor: Array, vectors: Array) -> tuple[float, float]:
    """Solve (D JᵀJ D + damping) s = −D Jᵀr. Returns ‖s‖ and ‖L⁻¹s‖, L being the Cholesky factor."""
    size = len(factor)
    length = curvature = 0.0
    for i in range(size):
        unit = vectors[0, i]
        for j in range(i + 1):
            x = normal[i + 1, j + 1] * unit * vectors[0, j]
            least = _ROUNDING * x + 1e-200
            for k in range(j):
                x -= factor[i, k] * factor[j, k]
            factor[i, j] = x * factor[j, j] if j < i else 1.0 / math.sqrt(max(x, 0.0) + least + damping)
        x = -normal[i + 1, 0] * unit
        for k in range(i):
            x -= factor[i, k] * vectors[1, k]
        vectors[1, i] = x * factor[i, i]
    for i in range(size - 1, -1, -1):
        x = vectors[1, i]
        for k in range(i + 1, size):
            x -= factor[k, i] * vectors[1, k]
        vectors[1, i] = x * factor[i, i]
        length += vectors[1, i] * vectors[1, i]
    for i in range(size):
        x = vectors[1, i]
        for k in range(i):
            x -= factor[i, k] * vectors[2, k]
        vectors[2, i] = x * factor[i, i]
        curvature += vectors[2, i] * vectors[2, i]
    return math.sqrt(length), math.sqrt(curvature)


@step
def _propose(jobs: Searches, job: int, scratch: Scratch, lane: int) -> tuple[float, float]:
    """Set the next trial. Returns the gain of a full step, and the steepest slope in units of D."""
    theta, normal, vectors, size = jobs.theta[job], jobs.normal[job], scratch.vectors, len(jobs.lower)
    lower, upper, radius = jobs.lower, jobs.upper, scratch.memory[lane, _RADIUS]
    full = slope = 0.0
    for i in range(size):
        gradient = normal[i + 1, 0]
        held = (theta[i] <= lower[i] and gradient >= 0.0) or (theta[i] >= upper[i] and gradient <= 0.0)
        vectors[0, i] = 0.0 if held or jobs.scale[job, i] == 0.0 else max(abs(theta[i]), jobs.scale[job, i])
        slope = max(slope, 2.0 * abs(gradient) * vectors[0, i])
    for attempt in range(size + 1):
        damping = 0.0
        for iteration in range(20):
            length, curvature = damped_step(normal, damping, scratch.factor, vectors)
            if attempt == 0 and iteration == 0:
                for i in range(size):
                    full -= normal[i + 1, 0] * vectors[0, i] * vectors[1, i]
            if not length > 1.2 * radius:
                break
            damping += (length / radius - 1.0) * (length / curvature) ** 2
        blocked = False
        for i in range(size):
            move = vectors[0, i] * vectors[1, i]
            if (theta[i] <= lower[i] and move < 0.0) or (theta[i] >= upper[i] and move > 0.0):
                vectors[0, i], blocked = 0.0, True
        if not blocked:
            break
    fraction, stopper = 1.0, -1
    for i in range(size):
        move = vectors[2, i] = vectors[0, i] * vectors[1, i]
        room = (lower[i] if move < 0.0 else upper[i]) - theta[i]
        if move != 0.0 and room / move < fraction:
            fraction, stopper = room / move, i
    promise = 0.0
    for i in range(size):
        move = fraction * vectors[2, i]
        bound = lower[i] if move < 0.0 else upper[i]
        scratch.trial[lane, i] = bound if i == stopper else min(max(theta[i] + move, lower[i]), upper[i])
        promise -= 2.0 * move * normal[i + 1, 0]
        for j in range(size):
            promise -= move * normal[i + 1, j + 1] * fraction * vectors[2, j]
    scratch.memory[lane, _PROMISE], scratch.memory[lane, _LENGTH] = promise, length
    return full, slope


@step
def advance(jobs: Searches, job: int, scratch: Scratch, lane: int) -> bool:
    """Take in the evaluation at the trial, and set the next one. Returns whether the trial was accepted."""
    fresh, normal, memory, size = scratch.fresh[lane], jobs.normal[job], scratch.memory[lane], len(jobs.lower)
    total = 0.0
    for i in range(size + 1):
        total += fresh[i, i]
    accepted = total < 1e300
    jobs.evaluations[job] += 1
    if jobs.evaluations[job] == 1:
        memory[_RADIUS] = 1.0
        if not accepted:
            jobs.state[job], normal[0, 0], jobs.remaining[job] = NOT_FINITE, math.inf, math.inf
            return False
    elif accepted and memory[_PROMISE] < 1e-14 * normal[0, 0]:  # too small to measure, as onto a near bound
        accepted = fresh[0, 0] <= normal[0, 0] * (1.0 + 1e-12)
        memory[_RADIUS] *= 0.25
    else:
        ratio = (normal[0, 0] - fresh[0, 0]) / memory[_PROMISE] if accepted else -1.0
        accepted = ratio > 1e-4
        if ratio < 0.25:
            memory[_RADIUS] = (0.5 if accepted else 0.25) * min(memory[_RADIUS], memory[_LENGTH])
        elif ratio > 0.7:
            memory[_RADIUS] = min(max(memory[_RADIUS], 2.0 * memory[_LENGTH]), 10.0)
    if accepted:
        for i in range(size + 1):
            for j in range(size + 1):
                normal[i, j] = fresh[i, j]
        for i in range(size):
            jobs.theta[job, i] = scratch.trial[lane, i]
    variance = max(normal[0, 0] / jobs.freedom, jobs.least_variance[job])
    full, slope = _propose(jobs, job, scratch, lane)
    remaining = jobs.remaining[job] = max(full, 0.0) / variance
    small = jobs.tolerance[job] ** 2
    if remaining <= small:
        jobs.state[job] = CONVERGED
    elif not accepted and not memory[_PROMISE] > 0.01 * small * variance:
        # At a minimum where JᵀJ is singular, a full step still promises much, but the slope is nil.
        if remaining < 1e-4 or slope < variance:
            jobs.state[job], jobs.remaining[job] = CONVERGED, min(remaining, small)
        elif not memory[_RADIUS] > 1e-9:
            jobs.state[job] = STALLED
    if jobs.state[job] == SEARCHING and jobs.evaluations[job] >= jobs.most_evaluations[job]:
        jobs.state[job] = EXHAUSTED
    return accepted
