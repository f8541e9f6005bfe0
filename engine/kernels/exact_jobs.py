"""What Python asks of the exact solution: its values, and the unknowns that fit it to data."""

import math
from typing import NamedTuple

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.kernels.compiler import kernel, step
from data2ld.engine.kernels.course import Course, Equations, Space
from data2ld.engine.kernels.exact import solve_course
from data2ld.engine.kernels.lanes import LANES, flat, lanes, splat
from data2ld.engine.kernels.tape import Slots, Tape
from data2ld.engine.kernels.trust_region import SEARCHING, Scratch, Searches, advance, damped_step

_DEAREST = 20  # evaluations, for which one that uses its whole budget counts


class Targets(NamedTuple):
    values: Array  # (data sets, n)
    source: Indices  # (jobs,): the data set of each job
    weight: Array  # (n,)
    group: Indices  # (n,)
    blocks: Indices  # (series of experiments, 3): the experiment, its first row and its stop
    precision: Array  # (jobs, groups)
    budget: float  # of steps in one solution


class Projection(NamedTuple):
    linear: Mask  # (U,): unknowns in which the solution is linear, and which are solved for at the start
    always: bool  # and at every trial


@kernel
def solve(
    equations: Equations,
    course: Course,
    tape: Tape,
    slots: Slots,
    space: Space,
    points: Array,
    budget: float,
    out: Array,
) -> None:
    """`out` is (jobs, outputs, 1), or (jobs, outputs, 1 + C) for the derivatives too."""
    wide = out.shape[2] > 1
    columns = space.out.shape[1] if wide else LANES
    for job in range(len(points)):
        solved = solve_course(equations, course, tape, slots, space, points[job], wide, budget) < math.inf
        for i in range(out.shape[1]):
            for k in range(out.shape[2]):
                out[job, i, k] = flat(space.out)[i * columns + k] if solved else math.nan


@step
def _accumulate(out: Array, targets: Targets, job: int, shared: int, sums: Array, fresh: Array) -> None:
    """The normal matrix of each group in `sums` (groups, U + 1, columns), and their total in `fresh`."""
    (groups, size, columns), width = sums.shape, fresh.shape[1]
    blocks, numbers, rows, total = columns // LANES, flat(out), lanes(out, 0), lanes(sums, 0)
    values, weight = flat(targets.values[targets.source[job]]), flat(targets.weight)
    for i in range(groups * size * blocks):
        total[i] = splat(0.0)
    for i in range(len(targets.weight)):
        numbers[i * columns] -= values[i]
    for block in range(len(targets.blocks)):
        run, first, stop = targets.blocks[block, 0], targets.blocks[block, 1], targets.blocks[block, 2]
        for k in range(width):
            row = targets.group[first] * size + k + (run * (width - 1 - shared) if k > shared else 0)
            for b in range(k // LANES + 1):
                even, odd = splat(0.0), splat(0.0)  # two sums, which the processor overlaps
                for i in range(first, stop - 1, 2):
                    even += weight[i] * numbers[i * columns + k] * rows[i * blocks + b]
                    odd += weight[i + 1] * numbers[(i + 1) * columns + k] * rows[(i + 1) * blocks + b]
                if (stop - first) % 2:
                    even += (
                        weight[stop - 1] * numbers[(stop - 1) * columns + k] * rows[(stop - 1) * blocks + b]
                    )
                total[row * blocks + b] += even + odd
    for k in range(size):
        for j in range(width):
            x = 0.0
            for group in range(groups):
                x += targets.precision[job, group] * sums[group, k, j]
            fresh[k, j] = x


@step
def _solve_linear(jobs: Searches, job: int, linear: Mask, scratch: Scratch) -> None:
    for k in range(len(linear)):
        scratch.vectors[0, k] = jobs.scale[job, k] if linear[k] else 0.0
    damped_step(scratch.fresh[0], jobs.shared, 0.0, scratch.factor, scratch.vectors)
    for k in range(len(linear)):
        if linear[k]:
            best = scratch.trial[0, k] + scratch.vectors[0, k] * scratch.vectors[1, k]
            scratch.trial[0, k] = min(max(best, jobs.lower[k]), jobs.upper[k])


@kernel
def minimise(
    equations: Equations,
    course: Course,
    tape: Tape,
    slots: Slots,
    space: Space,
    scratch: Scratch,
    targets: Targets,
    jobs: Searches,
    projection: Projection,
    sums: Array,
) -> None:
    """Least squares. `sums` (jobs + 1, groups, U + 1, columns) gets each group's lower triangle."""
    (total, size), fresh, any_linear = jobs.theta.shape, scratch.fresh[0], False
    for k in range(size):
        any_linear |= projection.linear[k]
    for job in range(total):
        for k in range(size):
            scratch.trial[0, k] = jobs.theta[job, k]
        projecting = any_linear
        while jobs.state[job] == SEARCHING:
            work = solve_course(equations, course, tape, slots, space, scratch.trial[0], True, targets.budget)
            if jobs.evaluations[job]:  # a dear trial counts as several, so that a runaway ends soon
                jobs.evaluations[job] += int(min(work, 1.0) * _DEAREST)
            if work < math.inf:
                _accumulate(space.out, targets, job, jobs.shared, sums[total], fresh)
            else:
                fresh[0, 0] = math.inf
            if projecting and fresh[0, 0] < math.inf:
                _solve_linear(jobs, job, projection.linear, scratch)
                projecting = False
                continue
            if advance(jobs, job, scratch, 0):
                best, last = flat(sums[job]), flat(sums[total])
                for i in range(sums[job].size):
                    best[i] = last[i]
            projecting = any_linear and projection.always
