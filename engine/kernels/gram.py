"""A faster inner fit for when only its sums of squares are wanted: Cholesky on tabulated normal equations.

Each entry of [A, Σ w m b; Σ w b²] is a fixed combination of a few products, weight × slot × slot. This
squares the condition number, so its caller must check it against the rotations of `smooth`.
"""

from typing import NamedTuple

from data2ld.engine.base.arrays import Array, Indices
from data2ld.engine.kernels.compiler import inlined
from data2ld.engine.kernels.lanes import flat, lanes, splat
from data2ld.engine.kernels.smooth import Rows, Work
from data2ld.engine.kernels.tape import Slots


class Gram(NamedTuple):
    """Of one data set. Its cells are those of `Work.factor`, then Σ w b². Unused if it has no factors."""

    factors: (
        Indices  # (products, 5): kind, slot and slot; the first cell that it adds to, and one past the last
    )
    products: Array  # (products,) vectors: workspace
    cells: Array  # (products, cells): the share of each product in each cell
    observed: Indices  # (rows, 2): the first column and the group of each row of observations
    rows: Array  # (rows, width + 1): their m and b, which do not depend on θ


@inlined
def _fit(gram: Gram, rows: Rows, work: Work, width: int) -> None:
    cells, products, count = flat(gram.cells), lanes(gram.products, 0), len(gram.factors)
    band, c, size = lanes(work.factor, 0), lanes(work.coefficients, 0), len(rows.reach)
    last = size * (width + 1)
    for cell in range(last + 1):
        band[cell] = splat(0.0)
    for k in range(count):
        product = products[k]
        for cell in range(gram.factors[k, 3], gram.factors[k, 4]):
            band[cell] += product * cells[k * (last + 1) + cell]
    least = band[last]
    for i in range(size):
        r = lanes(work.factor, i * (width + 1))
        inverse, side = 1.0 / r[0], r[width]
        for k in range(1, width):
            below, multiplier = lanes(work.factor, (i + k) * (width + 1)), r[k] * inverse
            for j in range(k, width):
                below[j - k] -= multiplier * r[j]
            below[width] -= multiplier * side
            r[k] = multiplier
        r[width] = side * inverse
        least -= side * r[width]
    for i in range(size - 1, -1, -1):
        total = band[i * (width + 1) + width]
        for k in range(width - 1, 0, -1):
            total -= band[i * (width + 1) + k] * c[i + k]
        c[i] = total
    squares, weight, data = lanes(work.squares, 0), lanes(work.weight, 0), lanes(work.data, 0)
    observed, m = flat(gram.observed), flat(gram.rows)
    for kind in range(len(work.squares)):
        squares[kind] = splat(0.0)
    for row in range(len(gram.observed)):
        e = splat(-m[row * (width + 1) + width])
        for k in range(width):
            e += m[row * (width + 1) + k] * c[observed[2 * row] + k]
        squares[observed[2 * row + 1]] += e * e
    for group in range(rows.groups):
        least -= weight[group] * squares[group]
        squares[group] += data[len(work.data) - rows.groups + group]
    squares[rows.groups] = least / weight[rows.groups]


@inlined
def smooth_quickly(gram: Gram, rows: Rows, slots: Slots, work: Work) -> None:
    """Fill `squares`, counting all the rows that are no observations under the first equation."""
    factors, products = flat(gram.factors), lanes(gram.products, 0)
    slot, weight = lanes(slots.value, 0), lanes(work.weight, 0)
    for k in range(len(gram.factors)):
        products[k] = weight[factors[5 * k]] * slot[factors[5 * k + 1]] * slot[factors[5 * k + 2]]
    if rows.width == 5:  # as in `smooth`
        _fit(gram, rows, work, 5)
    elif rows.width == 6:
        _fit(gram, rows, work, 6)
    else:
        _fit(gram, rows, work, rows.width)
