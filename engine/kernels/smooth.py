"""The inner fit of the smoothing methods and its derivatives, for four jobs at once.

The coefficients c minimise Σ w (m·c − b)² over rows. A row is an observation, an equation at one node,
or a condition on the state. Its m and b are linear in the tape's slots, and its weight w is that of its
kind. With e = m·c − b, A = Σ w m mᵀ, and a subscript k for the derivative by θ_k at fixed c,

    dc/dθ_k = −A⁻¹ Σ w (m_k e + m e_k),

and an observation's row of the Jacobian is m·dc/dθ_k + e_k.
"""

from typing import NamedTuple

from data2ld.engine.kernels.band import EMPTY, add_row, solve
from data2ld.engine.kernels.compiler import step
from data2ld.engine.kernels.lanes import Array, Indices, flat, lanes, splat
from data2ld.engine.kernels.tape import Slots

FIRST, COUNT, KIND, DATUM, ENTRIES = range(5)
FIELDS = 5


class Rows(NamedTuple):
    """In order of their first column. An entry adds value × slot to m[offset], or to b at offset `width`."""

    table: Indices  # (rows + 1, FIELDS): columns FIRST to FIRST + COUNT; a DATUM to add to b, or −1
    entries: Indices  # (entries, 2): slot and offset
    values: Array  # (entries,)
    reach: Indices  # (K,)
    width: int
    groups: int  # the first kinds are observations: one for each noise level


class Work(NamedTuple):
    """Each array holds vectors."""

    weight: Array  # (kinds,), set by the caller
    data: Array  # (data + groups,), set by the caller; last, each group's squares that no curve can fit
    formed: Array  # (rows, width + 1): m and b
    row: Array  # (width + 1,)
    factor: Array  # (K, width + 1)
    coefficients: Array  # (K,)
    residual: Array  # (rows,)
    squares: Array  # (kinds,): Σ e², without the weight
    tangent: Array  # (K, P): dc/dθ
    jacobian: Array  # (data + 1, P + 1): e and its total derivatives; the last row is a spare
    normal: Array  # (P + 1, P + 1)


@step
def smooth(rows: Rows, slots: Slots, work: Work) -> None:
    """Fill `factor`, `coefficients`, `residual` and `squares`."""
    table, entries, values, width = flat(rows.table), flat(rows.entries), flat(rows.values), rows.width
    slot, weight, data = lanes(slots.value, 0), lanes(work.weight, 0), lanes(work.data, 0)
    factor, x, c = lanes(work.factor, 0), lanes(work.row, 0), lanes(work.coefficients, 0)
    reach, size, zero = flat(rows.reach), len(rows.reach), splat(0.0)
    for i in range(size * (width + 1)):
        factor[i] = zero
    for i in range(size):
        factor[i * (width + 1)] = splat(EMPTY)
    for row in range(len(rows.table) - 1):
        at, m = row * FIELDS, lanes(work.formed, row * (width + 1))
        count, datum = table[at + COUNT], table[at + DATUM]
        for k in range(count):
            m[k] = zero
        m[width] = data[datum] if datum >= 0 else zero
        for entry in range(table[at + ENTRIES], table[at + FIELDS + ENTRIES]):
            m[entries[2 * entry + 1]] += slot[entries[2 * entry]] * values[entry]
        for k in range(count):
            x[k] = m[k]
        x[width] = m[width]
        add_row(work.factor, width, table[at + FIRST], count, work.row, weight[table[at + KIND]])
    for i in range(size - 1, -1, -1):
        total = factor[i * (width + 1) + width]
        for k in range(reach[i] - i - 1, 0, -1):
            total -= factor[i * (width + 1) + k] * c[i + k]
        c[i] = total
    squares, residual = lanes(work.squares, 0), lanes(work.residual, 0)
    for kind in range(len(work.squares)):
        squares[kind] = data[len(work.data) - rows.groups + kind] if kind < rows.groups else zero
    for row in range(len(rows.table) - 1):
        at, m = row * FIELDS, lanes(work.formed, row * (width + 1))
        e, first = zero - m[width], table[at + FIRST]
        for k in range(table[at + COUNT]):
            e += m[k] * c[first + k]
        residual[row] = e
        squares[table[at + KIND]] += e * e


@step
def differentiate(rows: Rows, partials: Indices, parameter: Indices, slots: Slots, work: Work) -> None:
    """After `smooth`: fill `tangent`, `jacobian`, and the lower triangle of `normal`."""
    table, entries, values, width = flat(rows.table), flat(rows.entries), flat(rows.values), rows.width
    starts, by, partial = flat(partials), flat(parameter), lanes(slots.partial, 0)
    weight, residual, c = lanes(work.weight, 0), lanes(work.residual, 0), lanes(work.coefficients, 0)
    tangent, normal, zero = lanes(work.tangent, 0), lanes(work.normal, 0), splat(0.0)
    size, spare = len(work.tangent) // len(rows.reach), len(work.data) - rows.groups
    for i in range(len(work.tangent)):
        tangent[i] = zero
    for row in range(len(rows.table) - 1):
        at, m = row * FIELDS, lanes(work.formed, row * (width + 1))
        first, datum, w = table[at + FIRST], table[at + DATUM], weight[table[at + KIND]]
        direct = lanes(work.jacobian, (datum if datum >= 0 else spare) * (size + 1) + 1)
        for k in range(size):
            direct[k] = zero
        pull, varies = w * residual[row], False
        for entry in range(table[at + ENTRIES], table[at + FIELDS + ENTRIES]):
            slot, offset = entries[2 * entry], entries[2 * entry + 1]
            for q in range(starts[slot], starts[slot + 1]):
                change, varies = partial[q] * values[entry], True
                if offset == width:
                    direct[by[q]] -= change
                else:
                    direct[by[q]] += change * c[first + offset]
                    tangent[(first + offset) * size + by[q]] -= change * pull
        if varies:
            for k in range(size):
                pull = w * direct[k]
                for j in range(table[at + COUNT]):
                    tangent[(first + j) * size + k] -= m[j] * pull
    solve(work.factor, width, rows.reach, work.tangent, size)
    for i in range(len(work.normal)):
        normal[i] = zero
    for row in range(len(rows.table) - 1):
        at, m = row * FIELDS, lanes(work.formed, row * (width + 1))
        if table[at + DATUM] < 0:
            continue
        first, jacobian = table[at + FIRST], lanes(work.jacobian, table[at + DATUM] * (size + 1))
        jacobian[0] = residual[row]
        for k in range(size):
            total = jacobian[k + 1]
            for j in range(table[at + COUNT]):
                total += m[j] * tangent[(first + j) * size + k]
            jacobian[k + 1] = total
            total *= weight[table[at + KIND]]
            for j in range(k + 2):
                normal[(k + 1) * (size + 1) + j] += total * jacobian[j]
    for group in range(rows.groups):
        normal[0] += weight[group] * lanes(work.squares, 0)[group]
