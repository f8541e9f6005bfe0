"""The exact solution at true values, and the Cramér–Rao bound there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError
from data2ld.engine.inference.covariance import correlation
from data2ld.engine.inference.identify import blind_spots_of, pinned
from data2ld.engine.language import expression as ex
from data2ld.engine.language import parse_expression
from data2ld.engine.language.explicit import spell
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.slots import evaluate
from data2ld.engine.problem.timeline import Clock, shapes
from data2ld.engine.propagate.course import needs_levels
from data2ld.engine.propagate.shooter import at_observations, state_curves

_FINEST = 10


class Truth(NamedTuple):
    theta: Array  # for a function that is given as an expression, its nearest coefficients
    values: Array  # (observations,)
    curve: Array  # (states, points)
    initial: Array  # the free initial values
    level: int


def _with_functions(design: Design, trees: Mapping[str, Expr]) -> Design:
    """The design with these unknown functions replaced by expressions."""

    def known(x: Expr) -> Expr:
        return ex.substitute(x, lambda leaf: trees.get(leaf.args[0], leaf) if leaf.op == "function" else leaf)

    def rewrite(forms: Mapping[str, Linear]) -> dict[str, Linear]:
        return {
            name: Linear(
                tuple(term._replace(coefficient=known(term.coefficient)) for term in form.terms),
                known(form.forcing),
                tuple((time, known(size)) for time, size in form.impulses),
            )
            for name, form in forms.items()
        }

    system = design.system
    initial = {key: known(value) for key, value in system.initial.items()}
    system = replace(
        system, equations=rewrite(system.equations), outputs=rewrite(system.outputs), initial=initial
    )
    return Design(design.model, design.data, system)


def _vector(design: Design, parameters: Mapping[str, Any]) -> tuple[Array, dict[str, Expr]]:
    parts, trees = [np.empty(0)], {}
    for p in design.system.parameters:
        value = parameters[p.name]
        if isinstance(value, str):
            trees[p.name] = parse_expression(value, f"truth.parameters.{p.name}")
            times = np.linspace(*design.span, 80 * p.size + 1)[1::2]
            wanted = np.broadcast_to(Clock(design, 0, times)(trees[p.name]), times.shape)
            if not np.isfinite(wanted).all():
                raise InputError(f"truth.parameters.{p.name} is not finite over all the span. Change it.")
            parts.append(np.linalg.lstsq(shapes(design, p, times), wanted, rcond=None)[0])
        elif np.ndim(value):
            parts.append(np.asarray(value, dtype=np.float64))
        else:
            parts.append(np.full(p.size, float(value)) * (np.arange(p.size) == 0 if p.period else 1.0))
    return np.concatenate(parts), trees


def _check_tied(design: Design, theta: Array, initials: Sequence[Mapping[str, float]]) -> None:
    for k, (run, given) in enumerate(zip(design.runs, initials, strict=True)):
        for key, tree in design.system.initial.items():
            if spell(key) in given:
                tied = evaluate(
                    design, [tree], Clock(design, k, np.array([run.initial_time])), theta[None]
                ).item()
                if not np.isclose(tied, given[spell(key)], rtol=1e-9, atol=0):
                    raise InputError(
                        f"truth.initial: {spell(key)} is {given[spell(key)]:g}, but [model.initial] makes it "
                        f"{tied:g}. Remove it from the truth."
                    )


@np.errstate(all="ignore")
def simulate(design: Design, parameters: Mapping[str, Any], initials: Sequence[Mapping[str, float]]) -> Truth:
    """A function's true value is a constant, its coefficients, or the text of an expression in t."""
    theta, trees = _vector(design, parameters)
    true = _with_functions(design, trees) if trees else design
    _check_tied(true, theta, initials)
    initial = np.array([given[spell(key)] for given in initials for key in design.free], dtype=np.float64)
    unknowns = np.concatenate([theta, initial])[None]
    level, curve = 0, state_curves(true, unknowns)[0]
    while needs_levels(true) and np.isfinite(curve).all():
        level, coarse, curve = level + 1, curve, state_curves(true, unknowns, level + 1)[0]
        if (np.abs(curve - coarse) <= 1e-9 * np.abs(curve).max(axis=1, keepdims=True)).all():
            break
        if level == _FINEST:
            raise InputError("the true coefficients change too fast to be followed. Shorten the span.")
    return Truth(theta, at_observations(true, level).values(unknowns)[0], curve, initial, level)


@np.errstate(all="ignore")
def cramer_rao(
    design: Design, truth: Truth, sd: Array, whiten: Callable[[Array], Array] | None = None
) -> Array:
    """The least SD of each parameter, infinite if it is undetermined. Free initial values are unknown too.

    `sd` is each observation's, and `whiten` removes the correlation from the rows of a matrix.
    """
    unknowns, count = np.concatenate([truth.theta, truth.initial]), len(truth.theta)
    jacobian = at_observations(design, truth.level).linearise(unknowns)[1] / sd[:, None]
    jacobian = whiten(jacobian) if whiten else jacobian
    information = (jacobian.T @ jacobian)[None]
    inert = information.diagonal(axis1=1, axis2=2) == 0
    blind = blind_spots_of(information, inert, unknowns[None], np.ones(inert.shape))
    scaled, units = correlation(information, pinned(blind, inert.shape))
    bound = (np.sqrt(np.linalg.inv(scaled[0]).diagonal()) * units[0])[:count]
    return np.asarray(np.where(blind[0].hides(np.eye(count)), np.inf, bound) if blind else bound)
