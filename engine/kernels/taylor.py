"""The exact solution of x' = A(t) x + f(t) and its sensitivities, by Taylor series.

Time is cut into segments within which every coefficient is a polynomial. On a step of length h, with s = (t
− t₀)/h, A = Σ A_m sᵐ and x = Σ X_n sⁿ, the equation gives (n + 1) X_{n+1} = h Σ A_m X_{n−m}. For constant
coefficients this is the series of the matrix exponential, whatever its eigenvalues. Steps are short enough,
against the Perron root of |A|, for the terms to fall below rounding without cancellation. The series also
gives the solution between steps.

Each number is carried as a row of columns: its value, then its derivatives by the unknowns, in blocks of
LANES. The component after the last is the constant 1, through which the forcing enters.
"""

import math
from typing import NamedTuple

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels.compiler import inlined, step
from data2ld.engine.kernels.lanes import LANES, flat, lanes, splat
from data2ld.engine.kernels.tape import Slots, Tape

MOST_TERMS = 72
RESTART, KICKS, TERMS, PROBES = range(4)
_REACH = 2.5  # of a step, over the Perron root
_NEGLIGIBLE = 2e-14


class Course(NamedTuple):
    """Segments in the order in which they are solved. One that runs backwards has a negative length."""

    length: Array  # (segments,)
    segments: (
        Indices  # (segments + 1, 4): whether the state RESTARTs from 0; first of its KICKS, TERMS, PROBES
    )
    links: Indices  # (links, 2): component and source of each entry of A
    kicks: Indices  # (kicks, 2): component and slot of a jump at the segment's start
    kick_size: Array  # (kicks,)
    terms: Indices  # (terms, 2): link and slot
    polynomial: Array  # (terms, degree + 1), in the fraction of the segment
    probes: Indices  # (probes, 3): the row of the output, and the component and slot that add to it
    probe: Array  # (probes, 2): the fraction of the segment, rising within it, and the factor
    components: int


class Space(NamedTuple):
    whole: Array  # (links, degree + 1, columns): A over the segment
    local: Array  # the same over a step, times h, with 0 for the value ...
    value: Array  # (links, degree + 1): ... which is here
    series: Array  # (MOST_TERMS + 1, components + 1, columns)
    spare: Array  # (3, links + components + MOST_TERMS + 2)
    out: Array  # (outputs, columns)


@inlined
def _add_slot(tape: Tape, slots: Slots, slot: int, factor: float, target: Array, at: int, wide: bool) -> None:
    """Add factor × a slot to the row of columns that starts at `at`."""
    x = flat(target)
    x[at] += factor * flat(slots.value)[slot]
    if wide:
        for q in range(tape.partials[slot], tape.partials[slot + 1]):
            x[at + 1 + tape.parameter[q]] += factor * flat(slots.partial)[q]


@step
def _plan(course: Course, space: Space, length: float, columns: int) -> tuple[float, int]:
    """The number of steps that a segment needs, and of terms in each."""
    links, whole, size = flat(course.links), flat(space.whole), course.components
    count, orders = len(course.links), course.polynomial.shape[1]
    bound, old, new = space.spare[0], space.spare[1], space.spare[2]
    root, varies = 0.0, False
    for link in range(count):
        bound[link] = 0.0
        for m in range(orders):
            bound[link] += abs(whole[(link * orders + m) * columns] * length)
            varies |= m > 0 and links[2 * link + 1] < size and whole[(link * orders + m) * columns] != 0.0
        if links[2 * link] == links[2 * link + 1]:
            root = max(root, bound[link])
    for i in range(size + 1):
        old[i] = 1.0 if i < size else 0.0
    sweeps, growth = 2 * size, 1.0
    for sweep in range(2 * sweeps):  # the power method; the first half forgets the units of the states
        largest = 0.0
        for i in range(size):
            new[i] = 0.0
        for link in range(count):
            new[links[2 * link]] += bound[link] * old[links[2 * link + 1]]
        for i in range(size):
            largest += new[i]
        shrink = 1.0 / largest if largest > 0.0 else 0.0
        if sweep >= sweeps:
            growth *= largest
        for i in range(size):
            old[i] = new[i] * shrink
    root = max(root, math.pow(growth, 1.0 / sweeps)) if growth < math.inf else root + largest
    steps = max(math.ceil(min(root / _REACH, 1e15)), 1.0)
    terms, term = 0, 1.0
    while term > _NEGLIGIBLE and terms < MOST_TERMS - 1:
        terms += 1
        term *= root / steps / terms
    return steps, min(max(terms * (2 if varies else 1), size + 2) + orders, MOST_TERMS - 1)


@step
def _localise(
    space: Space, count: int, orders: int, blocks: int, begin: float, share: float, h: float
) -> None:
    """Rewrite the segment's polynomials for the step from `begin` to `begin + share`."""
    whole, local, numbers = lanes(space.whole, 0), lanes(space.local, 0), flat(space.local)
    for i in range(count * orders * blocks):
        local[i] = whole[i]
    for link in range(count):
        at, scale = link * orders * blocks, h
        for m in range(orders):
            for k in range(orders - 2, m - 1, -1):
                for b in range(at + k * blocks, at + (k + 1) * blocks):
                    local[b] += begin * local[b + blocks]
            for b in range(at + m * blocks, at + (m + 1) * blocks):
                local[b] *= scale
            first = (at + m * blocks) * LANES
            space.value[link, m], numbers[first] = numbers[first], 0.0
            scale *= share


@inlined
def _expand(course: Course, space: Space, terms: int, orders: int, blocks: int, wide: bool) -> None:
    """Compute the series from its first term. Links come in order of their component, and each has one."""
    links, value, local = flat(course.links), flat(space.value), lanes(space.local, 0)
    series, numbers, stride = lanes(space.series, 0), flat(space.series), (course.components + 1) * blocks
    for n in range(terms):
        inverse = 1.0 / (n + 1)
        for b in range(blocks):
            total, last = splat(0.0), -1
            for link in range(len(course.links)):
                if links[2 * link] != last:
                    total, last = splat(0.0), links[2 * link]
                for m in range(min(orders, n + 1)):
                    source, entry = (n - m) * stride + links[2 * link + 1] * blocks, link * orders + m
                    total += (value[entry] * inverse) * series[source + b]
                    if wide:
                        total += (inverse * local[entry * blocks + b]) * numbers[source * LANES]
                series[(n + 1) * stride + last * blocks + b] = total


@inlined
def _sum(series: Array, at: int, stride: int, terms: int, s: float) -> float:
    """One block of the series at s, as its even and odd parts, which the processor overlaps."""
    x, square = lanes(series, at), s * s
    even, odd = splat(0.0), splat(0.0)
    for n in range(terms - 1, -1, -2):
        even = even * square + x[n * stride]
        odd = odd * square + x[(n + 1) * stride]
    return even + s * odd


@step
def shoot(
    course: Course, tape: Tape, slots: Slots, space: Space, blocks: int, wide: bool, budget: float
) -> float:
    """Fill `space.out`, with derivatives if `wide`.

    Returns the work, in vector operations, of the steps beyond one to a segment. That grows with the fastest
    rate; if it would pass `budget`, the result is infinite and `space.out` is void.
    """
    segments, probes, probe = flat(course.segments), flat(course.probes), flat(course.probe)
    series, out, columns = lanes(space.series, 0), lanes(space.out, 0), blocks * LANES
    count, orders, size = len(course.links), course.polynomial.shape[1], course.components
    stride, value, work = (size + 1) * blocks, flat(slots.value), 0.0
    for i in range(len(space.out) * blocks):
        out[i] = splat(0.0)
    for n in range(1, MOST_TERMS + 1):
        for b in range(blocks):
            series[n * stride + size * blocks + b] = splat(0.0)
    for segment in range(len(course.length)):
        at, length = 4 * segment, course.length[segment]
        if segments[at + RESTART]:
            for i in range(stride):
                series[i] = splat(0.0)
            flat(space.series)[size * columns] = 1.0
        for k in range(segments[at + KICKS], segments[at + 4 + KICKS]):
            where = course.kicks[k, 0] * columns
            _add_slot(tape, slots, course.kicks[k, 1], course.kick_size[k], space.series, where, wide)
        for i in range(count * orders * blocks):
            lanes(space.whole, 0)[i] = splat(0.0)
        for k in range(segments[at + TERMS], segments[at + 4 + TERMS]):
            for m in range(orders):
                where = (course.terms[k, 0] * orders + m) * columns
                _add_slot(tape, slots, course.terms[k, 1], course.polynomial[k, m], space.whole, where, wide)
        steps, terms = _plan(course, space, length, columns)
        terms |= 1
        work += (steps - 1.0) * terms * count * orders * blocks
        if not work <= budget:
            return math.inf
        k, stop = segments[at + PROBES], segments[at + 4 + PROBES]
        for i in range(int(steps)):
            if i == 0 or orders > 1:
                _localise(space, count, orders, blocks, i / steps, 1.0 / steps, length / steps)
            if orders > 1:  # the constants below let the compiler drop loops
                _expand(course, space, terms, orders, blocks, wide)
            elif wide:
                _expand(course, space, terms, 1, blocks, True)
            else:
                _expand(course, space, terms, 1, 1, False)
            while k < stop and (probe[2 * k] * steps < i + 1 or i + 1 == steps):
                row, slot, factor = probes[3 * k] * blocks, probes[3 * k + 2], probe[2 * k + 1]
                source, s = probes[3 * k + 1] * blocks, probe[2 * k] * steps - i
                for b in range(blocks):
                    out[row + b] += (factor * value[slot]) * _sum(space.series, source + b, stride, terms, s)
                if wide and slot:
                    lanes(space.spare, 0)[0] = _sum(space.series, source, stride, terms, s)
                    for q in range(tape.partials[slot], tape.partials[slot + 1]):
                        change = factor * space.spare[0, 0] * flat(slots.partial)[q]
                        flat(space.out)[row * LANES + 1 + tape.parameter[q]] += change
                k += 1
            for b in range(size * blocks):
                series[b] = _sum(space.series, b, stride, terms, 1.0)
    return work
