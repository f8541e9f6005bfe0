"""The coefficients over one piece of time, as polynomials that are within a tolerance of them.

Each slot is interpolated at Chebyshev nodes, by Newton's divided differences. On (0, 1) the difference of
order d is 4^d/2 times the Chebyshev coefficient, so the last two measure the error. A piece is shortened
until they are small, for the values and for each derivative, at the very unknowns that are being tried.
"""

import math

from data2ld.engine.base.arrays import Array
from data2ld.engine.kernels.compiler import inlined, step
from data2ld.engine.kernels.course import (
    CLOCK,
    PIECE,
    ROOT,
    STEPS,
    UNIT,
    Course,
    Equations,
    Shape,
    Space,
    add_slot,
    refresh,
)
from data2ld.engine.kernels.lanes import LANES, flat, lanes, splat
from data2ld.engine.kernels.tape import Slots, Tape
from data2ld.engine.kernels.taylor import localise, perron_root

DEGREE = 8  # of the polynomials that stand for other functions
EPSILON = 2.0**-52
_TOLERANCE = 3e-9  # of the term of degree 7, which leaves an error of about 1e-12
_SHORTEST = 1e-25  # of the longest piece: what is left of a singularity such as t^0.3
_UNRESOLVED = 1e-4  # the error of ∫A that a piece may keep where time has no more digits


@inlined
def _differences(nodes: Array, rows: Array, blocks: int) -> None:
    (count, orders, _), x = rows.shape, lanes(rows, 0)
    for k in range(1, orders):
        for m in range(orders - 1, k - 1, -1):
            inverse = 1.0 / (nodes[m] - nodes[m - k])
            for row in range(count):
                for b in range((row * orders + m) * blocks, (row * orders + m + 1) * blocks):
                    x[b] = (x[b] - x[b - blocks]) * inverse


@inlined
def _monomials(nodes: Array, rows: Array, blocks: int) -> None:
    (count, orders, _), x = rows.shape, lanes(rows, 0)
    for k in range(orders - 2, -1, -1):
        for m in range(k, orders - 1):
            for row in range(count):
                for b in range((row * orders + m) * blocks, (row * orders + m + 1) * blocks):
                    x[b] -= nodes[k] * x[b + blocks]


@step
def _misfit(rows: Array, largest: Array, point: Array, columns: int, blur: float) -> tuple[float, float]:
    """From the differences: the worst error over its tolerance, and the largest error of a value.

    `blur` is the rounding of time, over the piece's length. A derivative may be nothing but rounding.
    """
    x, sizes, worst, error_of_values = flat(rows), flat(largest), 0.0, 0.0
    for row in range(len(rows)):
        for c in range(min(columns, point.shape[1] + 1)):
            at, own = row * (DEGREE + 1) * columns + c, row * columns + c
            size, weight, error = 0.0, 1.0, 0.0
            for m in range(DEGREE + 1):
                term, weight = weight * abs(x[at + m * columns]), 0.5 if m == 0 else 0.25 * weight
                size, error = size + term, max(error, term) if m >= DEGREE - 1 else 0.0
            change, sizes[own] = abs(x[at + columns]) + abs(x[at + 2 * columns]), max(sizes[own], abs(x[at]))
            size = max(size, sizes[own])
            if c and point[0, c - 1] != 0.0:
                size = max(size, 1e-4 * sizes[row * columns] / abs(point[0, c - 1]))
            ratio = error / (_TOLERANCE * size + blur * change + 1e-290)
            worst = ratio if not ratio <= worst and worst < math.inf else worst
            error_of_values = max(error_of_values, error) if c == 0 else error_of_values
    return worst, error_of_values


@inlined
def _sample(
    equations: Equations,
    tape: Tape,
    slots: Slots,
    space: Space,
    of_links: bool,
    piece: tuple[float, float],
    shape: Shape,
) -> None:
    """The divided differences of the forcings, or of A."""
    (begin, length), (blocks, wide), rows = piece, shape, space.whole if of_links else space.forcing
    (count, orders, _), nodes = rows.shape, equations.nodes[int(of_links)]
    for i in range(count * orders * blocks):
        lanes(rows, 0)[i] = splat(0.0)
    for m in range(orders):
        tape.numbers[CLOCK] = begin + length * nodes[m]
        for row in range(count):
            slot = equations.links[row, 1] if of_links else equations.forcings[row]
            if slot >= equations.constants:
                refresh(tape, slots, space.point, slot, slot + 1, wide)
            add_slot(tape, slots, slot, 1.0, rows, (row * orders + m) * blocks * LANES, wide)
    _differences(nodes, rows, blocks)


@inlined
def _adopt_links(equations: Equations, space: Space, blocks: int) -> None:
    """Measure the new A, unless it is the old one, whose powers then stay."""
    same = equations.orders == 1 and space.plan[ROOT] >= 0.0
    for i in range(len(space.whole) * blocks * LANES if same else 0):
        same &= flat(space.whole)[i] == flat(space.local)[i]
    if not same:
        _monomials(equations.nodes[1], space.whole, blocks)
        localise(space.whole, space.local, blocks, 0.0, 1.0)
        space.plan[ROOT] = perron_root(equations, space.whole, space.spare, blocks * LANES)
        space.plan[UNIT] = 0.0


@inlined
def _fill_chains(equations: Equations, space: Space, length: float, blocks: int) -> None:
    _monomials(equations.nodes[0], space.forcing, blocks)
    chains, forcing = lanes(space.series, equations.components * blocks), lanes(space.forcing, 0)
    for row in range(len(space.forcing)):
        scale = 1.0
        for m in range(row * equations.chain, (row + 1) * equations.chain):
            for b in range(m * blocks, (m + 1) * blocks):
                chains[b] = forcing[b] * scale
            scale /= length


@step
def load_piece(
    equations: Equations,
    course: Course,
    tape: Tape,
    slots: Slots,
    space: Space,
    piece: tuple[float, float, bool],
    shape: Shape,
) -> float:
    """Take the coefficients from `begin` over at most `length`, and return over how much; NaN if they fail.

    `piece` is (begin, length, whether A may have changed).
    """
    (begin, wanted, stale), blocks = piece, shape.blocks
    with_links, chains, length = stale or equations.orders > 1, len(space.forcing), wanted
    grain = 8.0 * EPSILON * (abs(begin) + course.origin) + _SHORTEST * course.longest
    while True:
        if equations.adaptive and abs(wanted) > space.plan[PIECE]:
            length = math.copysign(min(space.plan[PIECE], 0.5 * abs(wanted)), wanted)
            space.plan[STEPS] += 1.0
        worst = 0.0
        for part in range(1 + with_links):
            _sample(equations, tape, slots, space, part == 1, (begin, length), shape)
            rows, first = (space.whole, chains) if part else (space.forcing, 0)
            if equations.adaptive and rows.shape[1] > DEGREE:
                largest, blur = space.largest[first:], grain / abs(length)
                ratio, error = _misfit(rows, largest, space.point, blocks * LANES, blur)
                if not ratio < math.inf or (part and ratio <= 1.0 and error * abs(length) > _UNRESOLVED):
                    return math.nan
                worst = max(worst, ratio)
        if not equations.adaptive:
            break
        better = abs(length) * min(max(0.85 * (worst + 1e-30) ** (-1.0 / 7.0), 0.1), 4.0)
        if worst > 1.0 or length != wanted:
            space.plan[PIECE] = max(min(better, course.longest), grain)
        if worst <= 1.0 or abs(length) <= grain:
            break
    if with_links:
        _adopt_links(equations, space, blocks)
    _fill_chains(equations, space, length, blocks)
    return length
