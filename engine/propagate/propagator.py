"""The exact solution at chosen times, for any unknowns, with its derivatives.

It owns its accuracy: about 1e-11 of the solution's size. Where it cannot reach that, its values are NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels import exact_jobs
from data2ld.engine.language import expression as ex
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.unknowns import Unknowns, initial_name
from data2ld.engine.propagate.course import Layout, Legs, Probes, Tables, lay_out
from data2ld.engine.propagate.dynamics import Dynamics, combination, dynamics_of

MOST_STEPS = 500_000.0  # about a second. Only coefficients that vary in time take steps that count


class Request(NamedTuple):
    """A linear form of the states, at some times of one experiment. Its rows follow the last request's."""

    run: int
    form: Linear
    times: Array


class Linearised(NamedTuple):
    values: Array  # (..., outputs)
    jacobian: Array  # (..., outputs, C): by the columns of each output's experiment


class Propagator:
    """For one thread at a time. `runs` gives the experiment of each output."""

    def __init__(self, tables: Tables, runs: Indices) -> None:
        self.tables, self.runs = tables, runs

    def _solve(self, points: Array, columns: int) -> Array:
        out = np.empty((*points.shape[:-1], len(self.runs), columns))
        rows = np.array(np.atleast_2d(points), np.float64, order="C")
        exact_jobs.solve(*self.tables, rows, MOST_STEPS, out.reshape(len(rows), len(self.runs), columns))
        return out

    def values(self, points: Array) -> Array:
        """For one point (U,), or for many (jobs, U)."""
        return self._solve(points, 1)[..., 0]

    def linearise(self, points: Array) -> Linearised:
        out = self.duals(points)
        return Linearised(out[..., 0], out[..., 1:])

    def duals(self, points: Array) -> Array:
        """(..., outputs, 1 + C): each value, followed by its derivatives."""
        return self._solve(points, self.tables.course.columns.shape[1] + 1)

    @property
    def cost(self) -> float:
        """Roughly the microseconds of one solution with derivatives, at any unknowns, on any machine."""
        equations, course, _, _, space = self.tables
        size, links, blocks = len(equations.rows) - 1, len(equations.links), space.out.shape[1] / 4
        stops, tables = len(course.times) + len(course.breaks), len(course.begins)
        stepping = (len(course.breaks) + 40 * tables) * 30 * (
            links + size
        ) * equations.orders**1.5 + 30 * stops
        leaping = (
            tables * size * (20 * links + 10 * size**2) + stops * size**2
            if equations.orders == 1
            else stepping
        )
        dense = links > size**2 / 4  # and so, if it is large, surely stiff
        return 0.05 * stops + 1e-3 * blocks * (
            (leaping if dense else min(stepping, leaping)) + len(course.times) * blocks * 2
        )


def _layout(unknowns: Unknowns) -> Layout:
    return Layout(unknowns.column, unknowns.columns)


def _requested(design: Design, requests: Sequence[Request], anchor: float | None) -> Propagator:
    counts, forms = [len(request.times) for request in requests], {request.form: 0 for request in requests}
    forms = {form: k for k, form in enumerate(forms)}
    runs, times = np.repeat([r.run for r in requests], counts), np.concatenate([r.times for r in requests])
    begins = np.array([run.initial_time if anchor is None else anchor for run in design.runs])
    keys, leg = np.unique(2 * runs + (times < begins[runs]), return_inverse=True)
    if anchor is None:
        known, layout = design.system.initial, _layout(design.unknowns)
    else:
        every = Unknowns(design.system.parameters, design.components, [""])
        known, layout = {}, Layout(every.column, every.columns.repeat(len(begins), axis=0))
    start = tuple((k, known.get(key, ex.parameter(initial_name(key)))) for key, k in design.place.items())
    legs = Legs(keys // 2, begins[keys // 2], keys % 2 == 1, np.zeros_like(keys), [start], anchor is not None)
    form = np.repeat([forms[request.form] for request in requests], counts)
    probes = Probes(leg, times, form, [combination(design, own) for own in forms])
    return Propagator(
        lay_out(design, design.keep("dynamics", lambda: dynamics_of(design)), legs, probes, layout), runs
    )


def propagator(design: Design, requests: Sequence[Request]) -> Propagator:
    """From each experiment's initial values."""
    return _requested(design, requests, None)


def continuation(design: Design, request: Request, time: float) -> Propagator:
    """From the state at `time`, after any impulse there. A point is θ and then that state."""
    return _requested(design, [request], time)


def across(
    design: Design, dynamics: Dynamics, runs: Indices, begins: Array, ends: Array, unit: bool
) -> Propagator:
    """Solve any equations in the design's unknowns across intervals of its experiments.

    The outputs are (intervals, n): the states at their ends, from 0. With `unit` they are (intervals, n, n),
    where [k, j] is the state from the j-th unit vector: the transpose of the transition matrix.
    """
    size, each = dynamics.size, dynamics.size if unit else 1
    vectors = [((k, ex.ONE),) for k in range(size)]
    keys = np.column_stack([runs, begins, ends < begins])
    _, firsts, shared = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    own, start = firsts.repeat(each), np.tile(np.arange(each), len(firsts))
    legs = Legs(runs[own], begins[own], ends[own] < begins[own], start, vectors if unit else [()], True)
    leg = (shared.reshape(-1, 1) * each + np.arange(each)).ravel()
    probes = Probes(leg.repeat(size), ends.repeat(each * size), np.tile(np.arange(size), len(leg)), vectors)
    return Propagator(
        lay_out(design, dynamics, legs, probes, _layout(design.unknowns)), runs.repeat(each * size)
    )


def transitions(design: Design, runs: Indices, begins: Array, ends: Array) -> Propagator:
    """The model's transition matrices over these intervals, each transposed: see `across`."""
    return across(design, dynamics_of(design).unforced(), runs, begins, ends, True)


def at_observations(design: Design) -> Propagator:
    def make() -> Propagator:
        return propagator(
            design,
            [Request(run, design.forms[name], design.times[rows]) for run, name, rows in design.blocks],
        )

    return design.keep("at observations", make)


def state_curves(design: Design, points: Array) -> Array:
    """(jobs, states, times): the states at each experiment's times, one experiment after the other."""

    def make() -> Propagator:
        requests = [
            Request(k, design.forms[s], run.times) for s in design.states for k, run in enumerate(design.runs)
        ]
        return propagator(design, requests)

    return design.keep("state curves", make).values(points).reshape(len(points), len(design.states), -1)
