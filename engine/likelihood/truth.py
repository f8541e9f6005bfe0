"""The exact solution at true values, and the Cramér–Rao bound there."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError
from data2ld.engine.inference.arrow import Arrow
from data2ld.engine.inference.covariance import invert
from data2ld.engine.inference.identify import blind_spots_of, pinned
from data2ld.engine.language import expression as ex
from data2ld.engine.language import parse_expression
from data2ld.engine.language.explicit import spell
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.slots import evaluate
from data2ld.engine.problem.timeline import Clock, shapes
from data2ld.engine.propagate.propagator import at_observations, state_curves


class Truth(NamedTuple):
    theta: Array  # for a function that is given as an expression, its nearest coefficients
    values: Array  # (observations,)
    curve: Array  # (states, points)
    point: Array  # θ and the free initial values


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
    point = design.unknowns.points(
        theta, np.array([[given[spell(key)] for key in design.free] for given in initials])
    )
    values = at_observations(true).values(point)
    if np.isnan(values).all():
        raise InputError(
            "the true coefficients are not real, or change too fast to be followed. Check them, and the span."
        )
    return Truth(theta, values, state_curves(true, point[None])[0], point)


@np.errstate(all="ignore")
def cramer_rao(
    design: Design, truth: Truth, sd: Array, whiten: Callable[[Array], Array] | None = None
) -> Array:
    """The least SD of each parameter, infinite if it is undetermined. Free initial values are unknown too.

    `sd` is each observation's, and `whiten` removes the correlation from the rows of a matrix.
    """
    unknowns, exact = design.unknowns, at_observations(design)
    jacobian = exact.linearise(truth.point).jacobian / sd[:, None]
    information = normal_matrix(design, whiten(jacobian) if whiten else jacobian)
    inert = information.diagonal() == 0
    blind = blind_spots_of(information, inert, truth.point[None], np.ones(inert.shape), unknowns.theta)
    bound = np.sqrt(invert(information, pinned(blind, inert.shape)).diagonal()[0, unknowns.theta])
    return np.asarray(np.where(blind[0].hidden_parameters(), np.inf, bound) if blind else bound)


def normal_matrix(design: Design, jacobian: Array) -> Arrow:
    """JᵀJ of one job, from the observations' derivatives by their experiments' columns."""
    unknowns = design.unknowns
    rows = np.zeros((1, unknowns.size, unknowns.width))
    for block in design.blocks:
        rows[0, unknowns.columns[block.run]] += jacobian[block.rows].T @ jacobian[block.rows]
    rows[:, : unknowns.shared, unknowns.shared :] = 0.0
    return Arrow(rows, unknowns.shared)
