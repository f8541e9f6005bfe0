"""The Cramér–Rao bound of a cell. There is one only where the fitted model holds the truth."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from data2ld.engine import InputError
from data2ld.engine.internal import Design, cramer_rao, simulate
from data2ld.orchestrator.campaign.campaign import Campaign
from data2ld.orchestrator.campaign.scenario import Scenario
from data2ld.orchestrator.sources import noise as noises
from data2ld.orchestrator.sources.solved import Sampling, Solved, true_design
from data2ld.orchestrator.sources.source import Array

BOUND_DESIGNS = 100  # sets of random times over which the bound is averaged
_SAME_CURVE = 1e-7  # of the largest true value


def _initial_values(scenario: Scenario, design: Design) -> list[dict[str, float]]:
    """The true ones that this design leaves free."""
    assert scenario.model is not None
    known = {key: x.args[0] for key, x in scenario.model._system.initial.items() if x.op == "number"}
    shared = {state + "'" * k: value for (state, k), value in known.items()}
    free = [state + "'" * k for state, k in design.free]
    return [{key: (shared | dict(true.initial))[key] for key in free} for true in scenario.experiments]


def as_fitted(source: Solved, sampling: Sampling, targets: Mapping[str, Any]) -> tuple[Design, Any] | None:
    """The fitted model's design and its solution at the `targets`, if that is the truth."""
    if source.model is source.scenario.model:
        return sampling.design, sampling.truth
    try:
        design = true_design(source.scenario, sampling.series, source.model)
        solution = simulate(design, targets, _initial_values(source.scenario, design))
    except (KeyError, InputError):  # one of its unknowns has no true value
        return None
    true = sampling.truth.values
    return (
        (design, solution)
        if np.abs(solution.values - true).max() <= _SAME_CURVE * np.abs(true).max()
        else None
    )


def _unit_variance(source: Solved, sampling: Sampling, design: Design, solution: Any) -> Array:
    """The square of the bound at sigma = 1, for Gaussian noise."""
    sd, noise = sampling.unit_sd, source.scenario.noise
    if noise.scale == "proportional":  # a true value of 0 is observed exactly: approach that limit
        exact = sd <= 1e-14 * sd.max()
        sd = np.where(exact, 1e-3 * sd[~exact].min(), sd)
    whiten = partial(noises.whiten, noise, design.blocks) if noise.ar1 else None
    return np.square(cramer_rao(design, solution, sd, whiten))


def least_sd(source: Solved, targets: Mapping[str, Any]) -> Array | None:
    """Of each estimand of the fitted model; `bound_note` gives the terms."""
    variances = []
    for replicate in range(BOUND_DESIGNS if source.scenario.random_times else 1):
        sampling = source.sampling(replicate)
        if (fitted := as_fitted(source, sampling, targets)) is None:
            return None
        variances.append(_unit_variance(source, sampling, *fitted))
    bound = np.sqrt(np.mean(variances, axis=0) / noises.information(source.scenario.noise))
    bound[np.isfinite(bound)] *= source.sigma
    return np.asarray(bound)


def _terms(scenario: Scenario) -> str:
    noise = scenario.noise
    note = "Gaussian noise" if noise.df is None else f"Student-t noise ({noise.df:g} df)"
    if noise.ar1:
        note += f" with AR(1) correlation {noise.ar1:g}"
    if noise.scale == "proportional":
        note += ", taking each observation's SD as known"
    if scenario.random_times:
        note += f"; its square is averaged over the random times of replicates 0 to {BOUND_DESIGNS - 1}"
    return note


def bound_note(campaign: Campaign) -> str:
    """What the bound assumes, in a sentence or two."""
    solved = [scenario for scenario in campaign.scenarios.values() if scenario.model]
    if not solved:
        return f"There is no bound for {'real data' if campaign.real else 'the data of a generator'}."
    terms = {scenario.label: _terms(scenario) for scenario in solved}
    if len(set(terms.values())) == 1:
        note = f"The bound is for {_terms(solved[0])}."
    else:
        note = " ".join(f"In scenario {label} the bound is for {text}." for label, text in terms.items())
    if len(campaign.models) > 1 or any(s.truth.equations or s.truth.use for s in campaign.scenarios.values()):
        note += " There is one only where the fitted model, at the true values, gives the true curve."
    return note
