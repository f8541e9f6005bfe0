"""Steps, impulses and inputs whose times are expressions, as linear forms.

The derivative of an input is its slope, and an impulse wherever it jumps. Each further derivative turns
the slope's jumps into impulses too, and the impulses into their own derivatives.
"""

from data2ld.engine.language import expression as ex
from data2ld.engine.language.expression import Expr
from data2ld.engine.language.system import Impulse

# A sum of coefficient × key. A key is a state's derivative; an impulse, or its time; or None for 1.
Key = tuple[str, int] | float | Impulse | None
Form = dict[Key, Expr]


def is_impulse(key: Key) -> bool:
    return isinstance(key, float | Impulse)


def is_moment(x: Expr) -> bool:
    """Whether it can be an event's time: it depends on nothing but parameters and plain inputs."""
    plain = all(leaf.op in ("number", "parameter", "input") for leaf in ex.leaves(x))
    return plain and not any(node.op == "delayed" for node in ex.nodes(x))


def jump(name: str, start: Expr, end: Expr) -> Form:
    """`name` is step, pulse or impulse."""
    if name == "impulse":
        return {start.args[0] if start.op == "number" else Impulse(start): ex.ONE}
    return {None: ex.step(start) if name == "step" else ex.add(ex.step(start), ex.negate(ex.step(end)))}


def delay_in(argument: Expr) -> Expr | None:
    """d, if the argument is t − d."""
    terms = list(argument.args if argument.op == "add" else (argument,))
    if ex.TIME not in terms:
        return None
    terms.remove(ex.TIME)
    return delay if is_moment(delay := ex.add(*map(ex.negate, terms))) else None


def input_form(name: str, order: int, delay: Expr) -> Form:
    """The derivative of this order, at t − delay."""
    form: Form = {Impulse(delay, name, jump, order - 1 - jump): ex.ONE for jump in range(min(order, 2))}
    if order < 2:
        form[None] = ex.delayed(Expr("slope" if order else "input", (name,)), delay)
    return form
