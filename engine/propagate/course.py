"""Lay out the Taylor kernel's course: segments, polynomial coefficients, jumps, and where to look."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels.taylor import Course
from data2ld.engine.language import expression as ex
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.slots import Program, has_time, split, timed_parts
from data2ld.engine.problem.timeline import Clock, breaks, degree, equation_coefficients, equation_degree

_DEGREE = 8  # of the polynomials that stand for other functions
_ACCURACY = 1e-9
_MOST_SEGMENTS = 200_000


class Request(NamedTuple):
    """A linear form of the states, at some times of one experiment. Its rows follow the last request's."""

    run: int
    form: Linear
    times: Array


class Anchor(NamedTuple):
    """A time at which all of the state, after any impulse, is unknown: in place of the initial values."""

    run: int
    time: float


@cache
def _interpolation(order: int) -> tuple[Array, Any, Any]:
    """Nodes in (0, 1), and the matrices from values there to monomial and to Chebyshev coefficients."""
    nodes = chebyshev.chebpts1(order) if order > 1 else np.zeros(1)
    monomials = np.linalg.inv(np.vander((nodes + 1) / 2, increasing=True)).T
    return (nodes + 1) / 2, monomials, np.linalg.inv(chebyshev.chebvander(nodes, order - 1)).T


def needs_levels(design: Design) -> bool:
    """Whether how well the polynomials fit depends on the parameters, as for exp(−kt)."""
    return equation_degree(design) > _DEGREE and any(
        has_time(g) and degree(design, ex.mul(g, h)) > _DEGREE
        for x in equation_coefficients(design)
        for g, h in split(design, x)
    )


def _resolve(design: Design, run: int, edges: Array, level: int) -> Array:
    """Halve segments until polynomials match every known function of time."""
    own = design.runs[run]
    pieces = min(max(len(own.times) // 8, 12), 128) * 2**level if needs_levels(design) else 8
    pieces = int(min(np.ceil(pieces * (edges[-1] - edges[0]) / (own.end - own.start)), _MOST_SEGMENTS))
    edges = np.union1d(edges, np.linspace(edges[0], edges[-1], pieces + 1)[1:-1])
    pairs = [pair for x in equation_coefficients(design) for pair in split(design, x)]
    rough = {x for g, h in pairs for x in (h, *timed_parts(g)) if degree(design, x) > _DEGREE}
    nodes, _, to_chebyshev = _interpolation(_DEGREE + 1)
    for _ in range(30):
        widths = np.diff(edges)
        clock = Clock(design, run, (edges[:-1, None] + widths[:, None] * nodes).ravel())
        blur = 8 * np.spacing(np.abs(edges[1:]) + abs(design.origin)) / widths  # of the times themselves
        coarse = np.zeros(len(widths), bool)
        for x in rough:
            terms = np.abs(clock(x).reshape(len(widths), -1) @ to_chebyshev)
            coarse |= terms[:, -2:].max(axis=1) > _ACCURACY * terms.max() + blur * terms[:, 1:].max(axis=1)
        if not coarse.any() or len(edges) > _MOST_SEGMENTS:
            break
        edges = np.union1d(edges, (edges[:-1] + widths / 2)[coarse])
    return edges


class _Table:
    """Rows of whole numbers and of reals, each row belonging to a segment."""

    def __init__(self, whole: int, real: int) -> None:
        self._whole, self._real = [np.zeros((0, whole + 1), np.int64)], [np.zeros((0, real))]

    def add(self, segment: Any, whole: Sequence[Any], real: Sequence[Any]) -> None:
        count = np.size(segment)
        for parts, columns in ((self._whole, (segment, *whole)), (self._real, real)):
            parts.append(np.empty((count, len(columns)), parts[0].dtype))
            for k, column in enumerate(columns):
                parts[-1][:, k] = column

    def sorted(self, segments: int, by_fraction: bool = False) -> tuple[Indices, Indices, Array]:
        """Each segment's first row, and the rows in order, without those that add nothing."""
        whole, real = np.concatenate(self._whole), np.concatenate(self._real)
        order = np.lexsort((real[:, 0], whole[:, 0]) if by_fraction else (whole[:, 0],))
        order = order[real[order, int(by_fraction) :].any(axis=1)]
        return np.searchsorted(whole[order, 0], np.arange(segments + 1)), whole[order, 1:].copy(), real[order]


class _Builder:
    def __init__(self, design: Design, level: int, anchor: Anchor | None) -> None:
        self.design, self.level, self.anchor, self.program = design, level, anchor, Program(design)
        self.index = {key: k for k, key in enumerate(design.components)}
        self.orders = int(min(equation_degree(design), _DEGREE)) + 1
        self.links: list[tuple[int, int, Expr]] = []
        for state, order in design.system.orders.items():
            top = self.index[state, order - 1]
            self.links += [(k, k + 1, ex.ONE) for k in range(top - order + 1, top)]
            sources = self.sources(design.system.equations[state]) or [(top, ex.ZERO)]
            self.links += [(top, source, x) for source, x in sources]
        self.lengths: list[Array] = []
        self.restarts: list[int] = []
        self.count = 0
        self.kicks, self.terms, self.probes = _Table(2, 1), _Table(2, self.orders), _Table(3, 2)

    def sources(self, form: Linear) -> list[tuple[int, Expr]]:
        terms = [(self.index[term.state, term.derivative], term.coefficient) for term in form.terms]
        return terms + [(len(self.index), form.forcing)] * (form.forcing != ex.ZERO)

    def kick(self, run: int, segment: int, component: int, size: Expr, time: float, sign: float) -> None:
        for slot, factor in self.program.parts(size, Clock(self.design, run, np.array([time]))):
            self.kicks.add(segment, (component, slot), (sign * factor,))

    def start(self, run: int, time: float) -> None:
        design = self.design
        self.restarts.append(self.count)
        free = design.components if self.anchor else design.free
        first = len(design.parameters) + (0 if self.anchor else run * len(free))
        for k, key in enumerate(free):
            self.kicks.add(self.count, (self.index[key], self.program.unknown(first + k)), (1.0,))
        for key, value in () if self.anchor else design.system.initial.items():
            self.kick(run, self.count, self.index[key], value, time, 1.0)

    def edges(self, run: int, first: float, last: float) -> Array:
        inner = breaks(self.design, run)
        edges = np.concatenate([[first], inner[(inner > first) & (inner < last)], [last]])
        if first < last and equation_degree(self.design) > _DEGREE:
            edges = _resolve(self.design, run, edges, self.level)
        return edges

    def leg(self, run: int, origin: float, looks: list[tuple[Linear, Array, Indices]], forward: bool) -> None:
        """Solve from `origin` to the furthest look. A look at the time of an impulse sees its effect."""
        design, sign = self.design, 1.0 if forward else -1.0
        furthest = sign * max(float((sign * times).max()) for _, times, _ in looks)
        edges = self.edges(run, origin, furthest) if forward else self.edges(run, furthest, origin)[::-1]
        if forward and origin < furthest and furthest in breaks(design, run):
            edges = np.append(edges, furthest)
        lengths = np.diff(edges)
        self.start(run, origin)
        for state, form in design.system.equations.items():
            for time, size in form.impulses:
                for segment in np.flatnonzero(edges[:-1] == time - design.origin)[:1]:
                    if segment > 0 or forward == (self.anchor is None):
                        top = self.index[state, design.system.orders[state] - 1]
                        self.kick(run, self.count + segment, top, size, time - design.origin, sign)
        self.coefficients(run, edges[:-1], lengths)
        for form, times, rows in looks:
            segment = np.searchsorted(sign * edges, sign * times, "right" if forward else "left") - 1
            segment = np.minimum(segment, len(lengths) - 1)
            fraction = (times - edges[segment]) / np.where(lengths == 0, 1.0, lengths)[segment]
            clock = Clock(design, run, times)
            for source, x in self.sources(form):
                for slot, factor in self.program.parts(x, clock):
                    self.probes.add(self.count + segment, (rows, source, slot), (fraction, factor))
        self.lengths.append(lengths)
        self.count += len(lengths)

    def coefficients(self, run: int, starts: Array, lengths: Array) -> None:
        nodes, to_monomials, _ = _interpolation(self.orders)
        clock = Clock(self.design, run, (starts[:, None] + lengths[:, None] * nodes).ravel())
        segments = self.count + np.arange(len(lengths))
        for link, (_, _, x) in enumerate(self.links):
            for slot, factor in self.program.parts(x, clock):
                if np.ndim(slot):  # each node has its slot, and its Lagrange polynomial
                    polynomials = np.tile(to_monomials, (len(lengths), 1)).T * factor
                    self.terms.add(segments.repeat(self.orders), (link, slot), polynomials)
                elif np.ndim(factor):
                    values = factor.reshape(-1, self.orders)
                    polynomials = (values - values[:, :1]) @ to_monomials  # a constant stays one, exactly
                    polynomials[:, 0] += values[:, 0]
                    self.terms.add(segments, (link, slot), polynomials.T)
                else:
                    self.terms.add(segments, (link, slot), (factor, *[0.0] * (self.orders - 1)))


def lay_out(
    design: Design, requests: Sequence[Request], level: int = 0, anchor: Anchor | None = None
) -> tuple[Course, Program]:
    """The unknowns are the parameters, then each experiment's free initial values or the anchor's state."""
    builder = _Builder(design, level, anchor)
    firsts = np.cumsum([0, *(len(request.times) for request in requests)])
    legs: dict[tuple[int, float, bool], list[tuple[Linear, Array, Indices]]] = {}
    for (run, form, times), first in zip(requests, firsts, strict=False):
        origin = anchor.time if anchor else design.runs[run].initial_time
        for forward in (True, False):
            if len(rows := np.flatnonzero((times >= origin) == forward)):
                legs.setdefault((run, origin, forward), []).append((form, times[rows], first + rows))
    for (run, origin, forward), looks in legs.items():
        builder.leg(run, origin, looks, forward)
    segments = np.zeros((builder.count + 1, 4), np.int64)
    segments[builder.restarts, 0] = 1
    segments[:, 1], kicks, sizes = builder.kicks.sorted(builder.count)
    segments[:, 2], terms, polynomials = builder.terms.sorted(builder.count)
    segments[:, 3], probes, where = builder.probes.sorted(builder.count, by_fraction=True)
    links = np.array([link[:2] for link in builder.links], np.int64).reshape(-1, 2)
    lengths = np.concatenate([np.empty(0), *builder.lengths])
    tables = links, kicks, sizes.ravel(), terms, polynomials, probes, where
    return Course(lengths, segments, *tables, len(design.components)), builder.program
