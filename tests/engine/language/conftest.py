"""A slow, obvious evaluator of the explicit system, to compare with Python's own arithmetic."""

import math

import pytest


def _value(tree, values):
    if tree.op == "number":
        return tree.args[0]
    if tree.op == "time":
        return values["t"]
    if tree.op == "step":
        return float(values["t"] >= tree.args[0])
    if tree.op in ("parameter", "input", "function"):
        return values[tree.args[0]]
    operands = [_value(operand, values) for operand in tree.args]
    if tree.op in ("add", "mul"):
        return sum(operands) if tree.op == "add" else math.prod(operands)
    return getattr(math, tree.op)(*operands)


@pytest.fixture(scope="session")
def evaluate():
    """evaluate(tree or linear form, values), with a derivative's value under a name such as "x'"."""

    def evaluate(form, values):
        if not hasattr(form, "terms"):
            return _value(form, values)
        terms = (_value(c, values) * values[state + "'" * order] for state, order, c in form.terms)
        return sum(terms) + _value(form.forcing, values)

    return evaluate
