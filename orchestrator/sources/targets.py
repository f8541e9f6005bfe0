"""The true value of what each fitted model estimates."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from data2ld.engine import Model
from data2ld.engine.internal import Parameter
from data2ld.orchestrator.campaign.campaign import Campaign
from data2ld.orchestrator.campaign.scenario import Scenario
from data2ld.orchestrator.sources.solved import Solved

_SAME = 1e-9  # relative


def _basis(parameter: Parameter) -> tuple[Any, ...]:
    return parameter.kind, parameter.size, parameter.period


def _of_parameter(parameter: Parameter, value: Any, solved: Solved | None) -> Any:
    """A number, or the coefficients of an unknown function; NaN if the truth cannot be put that way."""
    true = {p.name: p for p in solved.regular.design.system.parameters} if solved else {}
    if solved and parameter.kind and _basis(true.get(parameter.name, parameter)) == _basis(parameter):
        design, theta = solved.regular.design, solved.regular.truth.theta
        if (first := f"{parameter.name}[0]") in design.parameters:
            return theta[design.parameters.index(first) :][: parameter.size]
    if isinstance(value, float):
        return value * (np.arange(parameter.size) == 0 if parameter.period else 1.0)
    listed = isinstance(value, tuple) and parameter.name not in true and len(value) == parameter.size
    return value if listed else np.nan


def _of_model(model: Model, values: Mapping[str, Any], solved: Solved | None) -> list[float]:
    found: list[float] = []
    for parameter in model._system.parameters:
        own = _of_parameter(parameter, values.get(parameter.name), solved)
        found += np.broadcast_to(own, parameter.size).tolist()
    return found


def targets(
    campaign: Campaign, scenario: Scenario, values: Mapping[str, Any], solved: Solved | None
) -> dict[str, float]:
    """By name. A name that means different things in two models has none."""
    found: dict[str, float] = {}
    for label, model in campaign.models.items():
        for name, value in zip(campaign.estimands(label), _of_model(model, values, solved), strict=True):
            agreed = name not in found or np.isclose(found[name], value, rtol=_SAME, atol=0)
            found[name] = found.get(name, value) if agreed else np.nan
    return found
