"""A fitted model with constant coefficients as matrices: z' = Az + Bu, y = Cz + Du."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.inference.derived import Constants
from data2ld.engine.inference.fits import Fits
from data2ld.engine.language import expression as ex
from data2ld.engine.language.explicit import spell
from data2ld.engine.language.expression import Expr
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.unknowns import initial_name
from data2ld.engine.propagate.dynamics import CONSTANT, Link, combination, dynamics_of, separate

_NIL = 1e-14  # of the fastest pole: what rounding leaves of a conserved total
_REAL = 1e-7  # of a pole's size: rounding splits a double pole by about this


class Matrices(NamedTuple):
    """`rows` is [A B; C D]."""

    rows: Array
    states: list[str]
    inputs: list[str]
    outputs: list[str]
    initial: Array


def _is_constant(design: Design, run: int, leaf: Expr) -> bool:
    if leaf.op == "input":
        return bool(np.ptp(design.runs[run].inputs[leaf.args[0]].values) == 0)
    return leaf.op in ("number", "parameter")


def _written(x: Expr, within: str = "") -> str:
    """An expression as the model's language has it."""
    if x.op in ex.LEAVES:
        words = {"time": "t", "number": "{:.12g}", "step": "step({:.12g})"}
        return words.get(x.op, "{}").format(*x.args)
    if x.op in ex.FUNCTIONS:
        return f"{x.op}({_written(x.args[0])})"
    text = {"add": " + ", "mul": "*", "pow": "^"}[x.op].join(_written(operand, x.op) for operand in x.args)
    text = text.replace("+ -1*", "- ").replace("+ -", "- ")
    return f"({text})" if within == "pow" or (within, x.op) == ("mul", "add") else text


def _feedback(design: Design, run: int, links: Sequence[Link], constants: Constants, count: int) -> Array:
    """(count, components): the links that come from a state."""
    matrix = np.zeros((count, len(design.components)))
    for target, source, x in (link for link in links if link.source != CONSTANT):
        for leaf in (leaf for leaf in ex.leaves(x) if not _is_constant(design, run, leaf)):
            raise InputError(
                f"The coefficient of {spell(design.components[source])} changes with time, through "
                f"{_written(leaf)}. Poles and state-space matrices need constant coefficients."
            )
        matrix[target, source] += constants.each(x).item()
    return matrix


def _poles(design: Design, run: int, point: Array) -> np.ndarray:
    """From the slowest to the fastest. Real numbers, unless some are not."""
    links, size = dynamics_of(design).links, len(design.components)
    matrix = _feedback(design, run, links, Constants(design, run, point[None]), size)
    if not np.isfinite(matrix).all():
        return np.full(size, np.nan)
    found = np.linalg.eigvals(matrix)
    found[np.abs(found) < _NIL * np.abs(found).max()] = 0.0
    found = np.where(np.abs(found.imag) <= _REAL * np.abs(found), found.real, found)
    found = found[np.lexsort((-found.imag, -found.real))]
    return found if found.imag.any() else found.real


@np.errstate(all="ignore")
def common_poles(fits: Fits, row: int = 0) -> np.ndarray:
    """Of one fit, if they are the same in all its experiments."""
    design = fits.sample.design
    point = design.unknowns.points(fits.theta[row])
    first = _poles(design, 0, point)
    for run in range(1, len(design.runs)):
        if not np.array_equal(_poles(design, run, point), first, equal_nan=True):
            label = design.data.experiments[run].label
            raise InputError(
                f"The poles differ between experiments. Ask for state_space(experiment={label!r}).poles."
            )
    return first


@np.errstate(all="ignore")
def time_constants(poles: np.ndarray) -> Array:
    return np.where(poles.real == 0, np.inf, -1 / poles.real)


def pole_rows(fits: Fits, row: int = 0) -> list[dict[str, float]] | None:
    """For JSON and the table; None where there are no poles to give."""
    try:
        poles = None if fits.verdicts.failed[row] else common_poles(fits, row)
    except InputError:
        poles = None
    if poles is None:
        return None
    columns = poles.real.tolist(), poles.imag.tolist(), time_constants(poles).tolist()
    return [{"real": x, "imaginary": y, "time_constant": tau} for x, y, tau in zip(*columns, strict=True)]


@np.errstate(all="ignore")
def matrices(design: Design, run: int, point: Array, outputs: Sequence[str] | None) -> Matrices:
    """Each term of the forcing is an input: first the model's own, then others, and last the constant 1."""
    dynamics, constants = dynamics_of(design), Constants(design, run, point[None])
    size, links = dynamics.size, list(dynamics.links)
    outputs = design.series if outputs is None else [outputs] if isinstance(outputs, str) else outputs
    for k, name in enumerate(outputs, size):
        if name not in design.forms:
            raise InputError(f"outputs: {name!r} is no state or output. {suggest(str(name), design.forms)}")
        links += [Link(k, source, x) for source, x in combination(design, design.forms[name])]
    count = size + len(outputs)
    feedback = _feedback(design, run, links, constants, count)
    covariates = {leaf for link in links if link.source != CONSTANT for leaf in ex.leaves(link.coefficient)}

    def varies(x: Expr) -> bool:
        return any(leaf.op not in ("number", "parameter") and leaf not in covariates for leaf in ex.leaves(x))

    drives = [
        (link.target, g, _written(h))
        for link in links
        if link.source == CONSTANT
        for g, h in separate(link.coefficient, varies)
    ]
    drives += [(kick.target, kick.size, f"impulse({kick.time:.12g})") for kick in dynamics.kicks]
    order = {name: k for k, name in enumerate(design.system.inputs)} | {"1": np.inf}
    names = sorted(dict.fromkeys(name for _, _, name in drives), key=lambda name: order.get(name, len(order)))
    forcing = np.zeros((count, max(len(names), 1)))
    for target, gain, name in drives:
        forcing[target, names.index(name)] += constants.each(gain).item()
    at_first = Constants(design, run, point[None], design.runs[run].initial_time)
    known = design.system.initial
    initial = [
        at_first.each(known.get(key, ex.parameter(initial_name(key)))).item() for key in design.components
    ]
    states = [spell(key) for key in design.components]
    return Matrices(np.hstack([feedback, forcing]), states, names or ["1"], list(outputs), np.array(initial))
