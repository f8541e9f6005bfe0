"""What Python asks of the exact solution: its values, and the unknowns that fit it to data."""

import math
from typing import NamedTuple

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels.compiler import kernel, step
from data2ld.engine.kernels.lanes import LANES, flat, lanes, splat
from data2ld.engine.kernels.tape import Slots, Tape, run_tape
from data2ld.engine.kernels.taylor import Course, Space, shoot
from data2ld.engine.kernels.trust_region import SEARCHING, Scratch, Searches, advance, damped_step

_DEAREST = 20


class Targets(NamedTuple):
    values: Array  # (data sets, n)
    source: Indices  # (jobs,): the data set of each job
    weight: Array  # (n,)
    group: Indices  # (n,)
    precision: Array  # (jobs, groups)
    budget: float  # of work in one solution


@kernel
def solve(
    course: Course, tape: Tape, slots: Slots, space: Space, unknowns: Array, budget: float, out: Array
) -> None:
    """`out` is (jobs, outputs, 1), or (jobs, outputs, 1 + unknowns) for the derivatives too."""
    wide = out.shape[2] > 1
    blocks = (out.shape[2] + LANES - 1) // LANES
    for job in range(len(unknowns)):
        run_tape(tape, unknowns, job, slots, 0, wide)
        solved = shoot(course, tape, slots, space, blocks, wide, budget) < math.inf
        for i in range(out.shape[1]):
            for k in range(out.shape[2]):
                out[job, i, k] = flat(space.out)[i * blocks * LANES + k] if solved else math.nan


@step
def _accumulate(space: Space, targets: Targets, job: int, sums: Array, fresh: Array) -> None:
    """The normal matrix of each group in `sums` (groups, U + 1, columns), and their total in `fresh`."""
    groups, size, columns = sums.shape
    blocks, numbers, out, total = columns // LANES, flat(space.out), lanes(space.out, 0), lanes(sums, 0)
    values = targets.values[targets.source[job]]
    for i in range(groups * size * blocks):
        total[i] = splat(0.0)
    for i in range(len(values)):
        numbers[i * columns] -= values[i]
    for i in range(len(values)):
        at, weight = targets.group[i] * size * blocks, targets.weight[i]
        for k in range(size):
            x = weight * numbers[i * columns + k]
            for b in range(k // LANES + 1):
                total[at + k * blocks + b] += x * out[i * blocks + b]
    for k in range(size):
        for j in range(k + 1):
            x = 0.0
            for group in range(groups):
                x += targets.precision[job, group] * sums[group, k, j]
            fresh[k, j] = fresh[j, k] = x


@kernel
def minimise(
    course: Course,
    tape: Tape,
    slots: Slots,
    space: Space,
    scratch: Scratch,
    targets: Targets,
    jobs: Searches,
    linear: int,
    sums: Array,
) -> None:
    """Least squares. The solution is linear in the last `linear` unknowns, which are first solved for.

    `sums` (jobs + 1, groups, U + 1, columns) gets the lower triangle of each group's normal matrix.
    """
    total, size = jobs.theta.shape
    fresh = scratch.fresh[0]
    for job in range(total):
        for k in range(size):
            scratch.trial[0, k] = jobs.theta[job, k]
        starting = linear > 0
        while jobs.state[job] == SEARCHING:
            run_tape(tape, scratch.trial, 0, slots, 0, True)
            work = shoot(course, tape, slots, space, sums.shape[3] // LANES, True, targets.budget)
            if jobs.evaluations[job]:  # a stiff trial counts as several, so that a runaway ends soon
                jobs.evaluations[job] += int(min(work / targets.budget, 1.0) * _DEAREST)
            if work < math.inf:
                _accumulate(space, targets, job, sums[total], fresh)
            else:
                fresh[0, 0] = math.inf
            if starting and fresh[0, 0] < math.inf:
                for k in range(size):
                    scratch.vectors[0, k] = jobs.scale[job, k] if k >= size - linear else 0.0
                damped_step(fresh, 0.0, scratch.factor, scratch.vectors)
                for k in range(size - linear, size):
                    scratch.trial[0, k] += scratch.vectors[0, k] * scratch.vectors[1, k]
            elif advance(jobs, job, scratch, 0):
                best, last = flat(sums[job]), flat(sums[total])
                for i in range(sums[job].size):
                    best[i] = last[i]
            starting = False
