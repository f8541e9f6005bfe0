"""The parts of coefficients that depend on time alone: their values, their degree, and where they break."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from data2ld.engine.base.arrays import Array
from data2ld.engine.language import expression as ex
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Parameter
from data2ld.engine.problem.design import Design, coefficients

_CALLS: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(np.add, terms),
    "mul": lambda *factors: reduce(np.multiply, factors),
    "pow": np.power,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
}


def spline_order(function: Parameter) -> int:
    return min(4, function.size) if function.kind == "spline" else 1


def function_breaks(design: Design, function: Parameter) -> Array:
    return np.linspace(*design.span, function.size - spline_order(function) + 2)


def fourier(times: Array, size: int, period: float, derivative: int = 0) -> Array:
    """(times, size): 1, sin ωt, cos ωt, sin 2ωt, ..., or their derivatives."""
    k = np.arange(size)
    rate = (k + 1) // 2 * (2 * np.pi / period)
    return np.asarray(rate**derivative * np.cos(times[:, None] * rate + (derivative - k % 2) * np.pi / 2))


def shapes(design: Design, function: Parameter, times: Array) -> Array:
    """(times, size): the basis of an unknown function. Splines and steps are held beyond the data."""
    if function.period:
        return fourier(times + design.origin % function.period, function.size, function.period)
    order, breaks = spline_order(function), function_breaks(design, function)
    knots = np.pad(breaks, order - 1, mode="edge")
    return np.asarray(BSpline.design_matrix(np.clip(times, *design.span), knots, order - 1).toarray())


class Clock:
    """Evaluates expressions without parameters at some times of one experiment."""

    def __init__(self, design: Design, run: int, times: Array) -> None:
        self.design, self.run, self.times = design, run, times
        self._shapes: dict[str, Array] = {}

    def __call__(self, x: Expr) -> Any:
        """A number, or an array like `times`."""
        design = self.design
        if x.op == "number":
            return x.args[0]
        if x.op == "time":
            return self.times + design.origin
        if x.op == "step":
            return (self.times >= x.args[0] - design.origin).astype(np.float64)
        if x.op == "input":
            samples = design.runs[self.run].inputs[x.args[0]]
            if design.system.inputs[x.args[0]] == "linear":
                return np.interp(self.times, samples.times, samples.values)
            return samples.values[np.maximum(np.searchsorted(samples.times, self.times, "right") - 1, 0)]
        if x.op == "shape":
            name, k = x.args
            if name not in self._shapes:
                self._shapes[name] = shapes(design, design.functions[name], self.times)
            return self._shapes[name][:, k]
        return _CALLS[x.op](*map(self, x.args))


def degree(design: Design, x: Expr) -> float:
    """As a polynomial in time, between breaks; infinite if it is none."""
    if x.op in ("number", "parameter", "step"):
        return 0
    if x.op in ("time", "live"):
        return x.op == "time" or x.args[0] == 0
    if x.op == "input":
        return design.system.inputs[x.args[0]] == "linear"
    if x.op in ("function", "shape"):
        function = design.functions[x.args[0]]
        return math.inf if function.period else spline_order(function) - 1
    degrees = [degree(design, operand) for operand in x.args]
    if x.op == "add":
        return max(degrees)
    if x.op == "mul":
        return sum(degrees)
    if x.op == "pow" and x.args[1].op == "number" and x.args[1].args[0] in range(1, 20):
        return float(degrees[0] * x.args[1].args[0])
    return math.inf if any(degrees) else 0


def equation_coefficients(design: Design) -> list[Expr]:
    return [x for form in design.system.equations.values() for x in coefficients(form)]


def equation_degree(design: Design) -> float:
    return design.keep("degree", lambda: max(degree(design, x) for x in equation_coefficients(design)))


def _joined(parts: Iterable[Any]) -> Array:
    return np.unique(np.concatenate([np.empty(0), *parts]))


def impulse_times(design: Design) -> Array:
    forms = design.system.equations.values()
    return _joined([t - design.origin for t, _ in form.impulses] for form in forms)


def _breaks(design: Design, run: int) -> tuple[Array, Array]:
    jumps: list[Any] = [impulse_times(design)]
    kinks: list[Any] = []
    for leaf in {leaf for x in equation_coefficients(design) for leaf in ex.leaves(x)}:
        if leaf.op == "step":
            jumps.append([leaf.args[0] - design.origin])
        elif leaf.op == "function" and not (function := design.functions[leaf.args[0]]).period:
            (jumps if spline_order(function) == 1 else kinks).append(function_breaks(design, function))
        elif leaf.op == "input":
            samples = design.runs[run].inputs[leaf.args[0]]
            changes = np.diff(samples.values)
            if design.system.inputs[leaf.args[0]] == "linear":
                slopes = np.pad(changes / np.diff(samples.times), 1)
                kinks.append(samples.times[np.abs(np.diff(slopes)) > 1e-12 * np.abs(slopes).max()])
            else:
                jumps.append(samples.times[1:][changes != 0])
    return _joined(jumps), _joined(jumps + kinks)


def jumps(design: Design, run: int) -> Array:
    """Where an equation's coefficients jump, or it has an impulse."""
    return design.keep(("breaks", run), lambda: _breaks(design, run))[0]


def breaks(design: Design, run: int) -> Array:
    """The jumps, and where the coefficients have kinks."""
    return design.keep(("breaks", run), lambda: _breaks(design, run))[1]
