"""The exact solution at requested times, and its least-squares fit."""

from collections.abc import Sequence

import numpy as np

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels import shoot_jobs
from data2ld.engine.kernels.lanes import LANES, allocate
from data2ld.engine.kernels.shoot_jobs import Targets
from data2ld.engine.kernels.taylor import MOST_TERMS, Space
from data2ld.engine.kernels.trust_region import Searches, make_scratch, make_searches
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.sample import Sample
from data2ld.engine.problem.slots import make_slots
from data2ld.engine.propagate.course import Anchor, Request, lay_out

MOST_WORK = 4e8  # about a second: for two states, the fastest rate times the span may reach 1e7


class Shooter:
    """Its unknowns are the parameters, then the free initial values or the state at the anchor."""

    def __init__(
        self, design: Design, requests: Sequence[Request], level: int = 0, anchor: Anchor | None = None
    ) -> None:
        self.design = design
        course, program = lay_out(design, requests, level, anchor)
        tape = program.tape()
        self.size = len(design.parameters) + (len(design.components) if anchor else design.free_values)
        self.outputs = sum(len(request.times) for request in requests)
        self.columns = (self.size // LANES + 1) * LANES
        links, orders = len(course.links), course.polynomial.shape[1]

        def rows(*shape: int) -> Array:
            return allocate(int(np.prod(shape)) * self.columns // LANES).reshape(*shape, self.columns)

        space = Space(
            rows(links, orders),
            rows(links, orders),
            np.zeros((links, orders)),
            rows(MOST_TERMS + 1, course.components + 1),
            np.zeros((3, links + course.components + LANES)),
            rows(self.outputs),
        )
        self.tables = course, tape, make_slots(tape, 1), space

    def _solve(self, unknowns: Array, columns: int) -> Array:
        out = np.empty((len(unknowns), self.outputs, columns))
        shoot_jobs.solve(*self.tables, np.array(unknowns, order="C"), MOST_WORK, out)
        return out

    def values(self, unknowns: Array) -> Array:
        """(jobs, outputs). NaN where the equations are too stiff to solve."""
        return self._solve(unknowns, 1)[:, :, 0]

    def linearise(self, unknowns: Array) -> tuple[Array, Array]:
        """For one vector of unknowns: the outputs, and their Jacobian."""
        out = self._solve(unknowns[None], self.size + 1)[0]
        return out[:, 0], out[:, 1:]


def at_observations(design: Design, level: int = 0) -> Shooter:
    requests = [Request(run, design.forms[name], design.times[rows]) for run, name, rows in design.blocks]
    return design.keep(("shooter", level), lambda: Shooter(design, requests, level))


def state_curves(design: Design, unknowns: Array, level: int = 0) -> Array:
    """(jobs, states, points): the states at each experiment's times, one experiment after the other."""
    requests = [
        Request(k, design.forms[s], run.times) for s in design.states for k, run in enumerate(design.runs)
    ]
    shooter = design.keep(("curves", level), lambda: Shooter(design, requests, level))
    return shooter.values(unknowns).reshape(len(unknowns), len(design.states), -1)


def unknown_scales(sample: Sample, rows: Indices) -> Array:
    design = sample.design
    sizes = [sample.state_size[rows, design.states.index(s)] / sample.tau[rows] ** k for s, k in design.free]
    return np.column_stack([sample.scale[rows], *sizes * len(design.runs)])


def unknown_bounds(design: Design) -> tuple[Array, Array]:
    endless = np.full(design.free_values, np.inf)
    return np.concatenate([design.lower, -endless]), np.concatenate([design.upper, endless])


def targets(sample: Sample, rows: Indices, precision: Array) -> Targets:
    design = sample.design
    rows, precision = np.ascontiguousarray(rows), np.ascontiguousarray(precision)
    return Targets(sample.values, rows, design.weights, design.group, precision, MOST_WORK / 10)


def least_squares(
    sample: Sample,
    rows: Indices,
    start: Array,
    precision: Array,
    *,
    level: int = 0,
    tolerance: float = 0.0,
    most_evaluations: int = 1,
) -> tuple[Searches, Array]:
    """Fit the exact solution; by default, only measure the fit at `start`.

    If `start` has the parameters alone, the initial values are first solved for. The second result is
    (jobs, groups, U + 1, U + 1): each group's normal matrix, without its precision.
    """
    design, shooter = sample.design, at_observations(sample.design, level)
    linear = shooter.size - start.shape[1]
    jobs = make_searches(
        np.concatenate([start, np.zeros((len(rows), linear))], axis=1),
        unknown_scales(sample, rows),
        unknown_bounds(design),
        tolerance=tolerance,
        least_variance=sample.least_variance(rows, precision),
        freedom=design.freedom,
        most_evaluations=most_evaluations,
    )
    sums = np.zeros((len(rows) + 1, len(design.counts), shooter.size + 1, shooter.columns))
    scratch = make_scratch(1, shooter.size)
    shoot_jobs.minimise(*shooter.tables, scratch, targets(sample, rows, precision), jobs, linear, sums)
    return jobs, symmetric(sums[:-1, :, :, : shooter.size + 1])


def symmetric(lower: Array) -> Array:
    """Complete matrices of which the kernels fill the lower triangle."""
    k = np.arange(lower.shape[-1])
    return np.where(k[:, None] >= k, lower, lower.swapaxes(-1, -2))
