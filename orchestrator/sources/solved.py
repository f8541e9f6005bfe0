"""Data sets from a truth that is a system of equations: its exact solution, and noise."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from data2ld.engine import InputError, Model
from data2ld.engine.internal import Design, Experiment, Observations, Series, simulate
from data2ld.orchestrator.campaign.scenario import Scenario
from data2ld.orchestrator.sources import noise as noises
from data2ld.orchestrator.sources import source, streams
from data2ld.orchestrator.sources.source import Array, Lot, Replicates

_LARGEST = 1e150  # of a true value, so that its square is finite


class Sampling(NamedTuple):
    """The truth at one set of sampling times."""

    series: Sequence[Mapping[str, Series]]  # of each experiment, with no values yet
    design: Design  # of the truth's model
    truth: Any
    unit_sd: Array


def blank_data(scenario: Scenario, series: Sequence[Mapping[str, Series]], model: Model) -> Observations:
    """What a model is told of the experiments."""
    experiments = []
    for own, true in zip(series, scenario.experiments, strict=True):
        earlier = true.start < min(x.times[0] for x in own.values())
        inputs = {name: true.inputs[name] for name in model._system.inputs}
        experiments.append(Experiment(own, inputs, true.label, true.start if earlier else None))
    return Observations(tuple(experiments))


def true_design(scenario: Scenario, series: Sequence[Mapping[str, Series]], model: Model) -> Design:
    """A design whose initial values stand at the time of the true ones."""
    data, system = blank_data(scenario, series, model), model._system
    starts = [true.start for true in scenario.experiments]
    design = Design(model, data, system)
    if np.array_equal([run.initial_time for run in design.runs], np.subtract(starts, design.origin)):
        return design
    if len(set(starts)) > 1:
        raise InputError(
            "truth.experiments: each has an initial time of its own, which must then be its first sampling "
            "time. Give them one t in truth.initial."
        )
    return Design(model, data, replace(system, initial_time=starts[0]))


class Solved:
    """`labels` key the random numbers, and `values` are the true ones by name. For one thread at a time."""

    def __init__(
        self,
        scenario: Scenario,
        model: Model,
        cell: Mapping[str, Any],
        values: Mapping[str, Any],
        labels: Any,
    ) -> None:
        self.scenario, self.model, self.values = scenario, model, values
        self.sigma, self._count = float(cell["sigma"]) + 0.0, int(cell.get("N", 0))
        self._labels = labels

    @cached_property
    def regular(self) -> Sampling:
        """With any random times spaced equally."""
        return self._solve([None] * len(self.scenario.experiments))

    @cached_property
    def _design(self) -> Design:
        return self.design(self.regular)

    @property
    def max_batch(self) -> int:
        """The most replicates that are simulated and fitted at once."""
        truth = self.regular.truth
        return max(1, source.BATCH_NUMBERS // int(max(truth.values.size, truth.curve.size, truth.theta.size)))

    def _solve(self, draws: Sequence[Array | None]) -> Sampling:
        scenario, series = self.scenario, []
        for schedule, uniform in zip(scenario.schedules, draws, strict=True):
            if schedule.spacing:
                times = schedule.times(self._count, uniform if schedule.spacing == "random" else None)
                series.append({name: Series(times, np.zeros(len(times))) for name in scenario.observed})
            else:
                series.append(dict(schedule.listed))
        assert scenario.model is not None
        design = true_design(scenario, series, scenario.model)
        truth = simulate(design, self.values, [true.initial for true in scenario.experiments])
        if not (np.abs(truth.curve) < _LARGEST).all() or not (np.abs(truth.values) < _LARGEST).all():
            raise InputError("the true solution overflows. Check the signs of the true values, and the span.")
        unit_sd = noises.unit_sd(scenario.noise, design.blocks, truth.values) / np.sqrt(design.weights)
        return Sampling(series, design, truth, unit_sd)

    def sampling(self, replicate: int) -> Sampling:
        """Random times are new for each replicate and experiment."""
        if not self.scenario.random_times:
            return self.regular
        shape = len(self.scenario.experiments), self._count
        draws = streams.uniform([self._labels, "times"], np.array([replicate]), shape[0] * shape[1])
        return self._solve(list(draws.reshape(shape)))

    def design(self, sampling: Sampling) -> Design:
        """Of the fitted model."""
        if sampling.design.system is self.model._system:
            return sampling.design
        return Design(self.model, blank_data(self.scenario, sampling.series, self.model))

    def _lot(self, replicates: Replicates) -> Lot:
        sampling = self.sampling(int(replicates[0]))
        design, true = self.design(sampling) if self.scenario.random_times else self._design, sampling.design
        values = noises.draw(self.scenario.noise, true.blocks, [self._labels, "noise"], replicates)
        values *= self.sigma * sampling.unit_sd
        values += sampling.truth.values
        return Lot(replicates, design, values, dict(zip(true.states, sampling.truth.curve, strict=True)))

    def lots(self, replicates: Replicates) -> Iterator[Lot]:
        size = 1 if self.scenario.random_times else self.max_batch
        return (self._lot(replicates[k : k + size]) for k in range(0, len(replicates), size))

    def observations(self, replicate: int) -> Observations:
        lot = self._lot(np.array([replicate]))
        return lot.design.observations(lot.values[0])

    def check(self) -> None:
        """Solve the truth and lay out the fit, so that no task meets a mistake in either."""
        if not np.isfinite(self.sigma * float(self.regular.unit_sd.max()) * _LARGEST):
            raise InputError(f"noise of sigma = {self.sigma:g} overflows. Make it smaller.")
        self.design(self.regular)
