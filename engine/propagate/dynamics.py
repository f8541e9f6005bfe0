"""Linear equations of the first order, z' = A z + f + kicks, whose entries are expressions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from data2ld.engine.language import expression as ex
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.design import Design

CONSTANT = -1  # the component that is always 1

Combination = tuple[tuple[int, Expr], ...]  # components, each with its factor or value


class Link(NamedTuple):
    """An entry of A; or of f, if the source is CONSTANT."""

    target: int
    source: int
    coefficient: Expr


class Kick(NamedTuple):
    target: int
    time: float
    size: Expr


class Dynamics(NamedTuple):
    size: int
    links: tuple[Link, ...]
    kicks: tuple[Kick, ...] = ()

    def unforced(self) -> "Dynamics":
        return Dynamics(self.size, tuple(link for link in self.links if link.source != CONSTANT))


def combination(design: Design, form: Linear) -> Combination:
    terms = [(design.place[term.state, term.derivative], term.coefficient) for term in form.terms]
    return tuple(terms + [(CONSTANT, form.forcing)] * (form.forcing != ex.ZERO))


def dynamics_of(design: Design) -> Dynamics:
    """The model's equations. The components are the design's: each state and its lower derivatives."""
    links: list[Link] = []
    kicks: list[Kick] = []
    for state, order in design.system.orders.items():
        top, form = design.place[state, order - 1], design.system.equations[state]
        links += [Link(k, k + 1, ex.ONE) for k in range(top - order + 1, top)]
        links += [Link(top, source, x) for source, x in combination(design, form)]
        kicks += [Kick(top, time, size) for time, size in form.impulses]
    return Dynamics(len(design.components), tuple(links), tuple(kicks))


def separate(x: Expr, varies: Callable[[Expr], bool]) -> Iterator[tuple[Expr, Expr]]:
    """Pairs (g, h) whose products add up to `x`, where no g varies."""
    if not varies(x):
        yield x, ex.ONE
    elif x.op == "add":
        for term in x.args:
            yield from separate(term, varies)
    elif x.op == "mul":
        steady = ex.mul(*(factor for factor in x.args if not varies(factor)))
        others = [factor for factor in x.args if varies(factor)]
        parts = separate(others[0], varies) if len(others) == 1 else [(ex.ONE, ex.mul(*others))]
        yield from ((ex.mul(steady, g), h) for g, h in parts)
    else:
        yield ex.ONE, x
