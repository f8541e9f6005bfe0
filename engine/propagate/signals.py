"""Steps, inputs, splines and kicks as the kernels' signals: piecewise polynomials with a live piece."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from data2ld.engine.base.arrays import Array
from data2ld.engine.kernels.course import NO_TARGET
from data2ld.engine.language import expression as ex
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Parameter
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.timeline import function_breaks, spline_order
from data2ld.engine.propagate.dynamics import Kick

CLOCK = Expr("live", (0,))


class Pieces(NamedTuple):
    """A polynomial in the time since each break, after one for all the time before the first."""

    breaks: Array
    coefficients: Array  # (breaks + 1, degree + 1)

    def pruned(self) -> "Pieces":
        """Without the breaks at which a constant goes on."""
        values, constant = self.coefficients[:, 0], ~self.coefficients[:, 1:].any(axis=1)
        kept = (values[1:] != values[:-1]) | ~(constant[1:] & constant[:-1])
        return Pieces(self.breaks[kept], self.coefficients[np.concatenate([[True], kept])])


class Signal(NamedTuple):
    pieces: Sequence[Pieces]  # of each experiment
    live: int  # its first live number. The coefficients come first, and then, if it is no constant, the break
    width: int
    shift: Expr | None = None
    target: int = NO_TARGET
    size: Expr = ex.ZERO


def is_live(x: Expr) -> bool:
    return any(leaf.op == "live" for leaf in ex.leaves(x))


def _unit_step(time: float) -> Pieces:
    return Pieces(np.array([time]), np.array([[0.0], [1.0]]))


class Signals:
    """Rewrites expressions in live numbers, and gathers the signals that fill them."""

    def __init__(self, design: Design) -> None:
        self._design, self.count = design, 1
        self.every: list[Signal] = []
        self._known: dict[Hashable, Expr] = {}

    def lower(self, x: Expr) -> Expr:
        return ex.substitute(x, self._leaf) if any(leaf.op in _TIMED for leaf in ex.leaves(x)) else x

    def kick(self, kick: Kick) -> None:
        size, pieces = self.lower(kick.size), _unit_step(kick.time - self._design.origin)
        self.every.append(Signal([pieces] * len(self._design.runs), 0, 0, None, kick.target, size))

    def _leaf(self, x: Expr) -> Expr:
        if x.op not in _TIMED:
            return x
        if x not in self._known:
            self._known[x] = _TIMED[x.op](self, *x.args)
        return self._known[x]

    def _polynomial(self, pieces: Sequence[Pieces], shift: Expr | None = None) -> Expr:
        orders = pieces[0].coefficients.shape[1] if any(p.coefficients[:, 1:].any() for p in pieces) else 1
        first, width = self.count, orders + (orders > 1)
        self.every.append(Signal(pieces, first, width, shift))
        self.count += width
        since = ex.add(CLOCK, ex.negate(shift or ex.ZERO), ex.negate(Expr("live", (first + orders,))))
        value = Expr("live", (first + orders - 1,))
        for m in reversed(range(orders - 1)):
            value = ex.add(Expr("live", (first + m,)), ex.mul(since, value))
        return value

    def _everywhere(self, pieces: Pieces) -> Expr:
        return self._polynomial([pieces] * len(self._design.runs))

    def _time(self) -> Expr:
        return ex.add(ex.number(self._design.origin), CLOCK)

    def _step(self, time: float) -> Expr:
        return self._everywhere(_unit_step(time - self._design.origin))

    def _input(self, name: str) -> Expr:
        pieces = []
        for run in self._design.runs:
            samples = run.inputs[name]
            coefficients = np.zeros((len(samples.times) + 1, 2))
            coefficients[0, 0], coefficients[1:, 0] = samples.values[0], samples.values
            if self._design.system.inputs[name] == "linear":
                coefficients[1:-1, 1] = np.diff(samples.values) / np.diff(samples.times)
            pieces.append(Pieces(samples.times, coefficients).pruned())
        return self._polynomial(pieces)

    def _function(self, name: str) -> Expr:
        function = self._design.functions[name]
        shapes = self._harmonics(function) if function.period else self._splines(function)
        return ex.add(*(ex.mul(ex.parameter(f"{name}[{k}]"), shape) for k, shape in enumerate(shapes)))

    def _harmonics(self, function: Parameter) -> list[Expr]:
        assert function.period
        time, rate = (
            ex.add(ex.number(self._design.origin % function.period), CLOCK),
            2 * math.pi / function.period,
        )
        phases = [ex.mul(ex.number((k + 1) // 2 * rate), time) for k in range(function.size)]
        return [ex.call("sin" if k % 2 else "cos", phase) for k, phase in enumerate(phases)]

    def _splines(self, function: Parameter) -> list[Expr]:
        """They are held beyond the data."""
        order, breaks = spline_order(function), function_breaks(self._design, function)
        basis = BSpline(np.pad(breaks, order - 1, mode="edge"), np.eye(function.size), order - 1)
        coefficients = np.zeros((function.size, len(breaks) + 1, order))
        coefficients[0, 0, 0] = coefficients[-1, -1, 0] = 1.0
        for m in range(order):
            coefficients[:, 1:-1, m] = basis(breaks[:-1], m).T / math.factorial(m)
        return [self._everywhere(Pieces(breaks, own).pruned()) for own in coefficients]


_TIMED: dict[str, Callable[..., Expr]] = {
    "time": Signals._time,
    "step": Signals._step,
    "input": Signals._input,
    "function": Signals._function,
}
