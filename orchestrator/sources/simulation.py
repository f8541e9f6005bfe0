"""Simulate the data sets of one cell, and fit them: a pure function of the campaign and the labels."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from data2ld.engine import InputError
from data2ld.engine.internal import (
    Design,
    Experiment,
    Observations,
    Series,
    Status,
    cramer_rao,
    fit_batch,
    simulate,
)
from data2ld.orchestrator.campaign.campaign import Campaign
from data2ld.orchestrator.sources import noise as noises
from data2ld.orchestrator.sources import streams
from data2ld.storage.internal import STATUS_NAMES

Array = NDArray[np.float64]
Replicates = NDArray[np.int64]
Records = tuple[dict[str, NDArray[Any]], dict[int, str]]

_CODES = np.array([STATUS_NAMES.index(status) for status in Status], np.uint8)
BATCH_NUMBERS = 2**20  # in the largest array of a batch, unless one data set has more
BOUND_DESIGNS = 100  # sets of random times over which the bound is averaged


class _Sampling(NamedTuple):
    """The truth at one set of sampling times."""

    times: Array  # (points,), experiment after experiment
    design: Design
    truth: Any
    unit_sd: Array


class Scenario:
    """One cell of a campaign: its sigma, N and swept values. For one thread at a time."""

    def __init__(self, campaign: Campaign, cell: Mapping[str, Any]) -> None:
        self._campaign = campaign
        self._noise = campaign._tables.noise
        self._random_times = campaign._tables.truth.times == "random"
        self._sigma, self._n_times = float(cell["sigma"]) + 0.0, int(cell["N"])
        swept = {name: float(cell[name]) + 0.0 for name in campaign.swept}
        self._parameters = campaign._parameters | swept
        self._labels = [campaign.seed, self._sigma, self._n_times, swept]
        first, last = campaign._tables.truth.span
        self._equal = self._sample(np.tile(np.linspace(first, last, self._n_times), (self._n_experiments, 1)))

    @property
    def _n_experiments(self) -> int:
        return len(self._campaign._experiments)

    @property
    def truth_vector(self) -> Array:
        """The true value of each of the campaign's `parameter_names`."""
        return np.array(self._equal.truth.theta)

    @property
    def max_batch(self) -> int:
        """The most replicates that are simulated and fitted at once."""
        truth = self._equal.truth
        return max(1, BATCH_NUMBERS // int(max(truth.values.size, truth.curve.size, truth.theta.size)))

    def _sample(self, times: Array) -> _Sampling:
        """`times` is (experiments, N)."""
        if not (np.diff(times) > 0).all():
            raise InputError("truth.span is too short to hold N distinct times so far from 0. Shift it to 0.")
        campaign = self._campaign
        blank = np.zeros(self._n_times)
        experiments = tuple(
            Experiment({name: Series(own, blank) for name in campaign._observed}, true.inputs, true.label)
            for own, true in zip(times, campaign._experiments, strict=True)
        )
        design = Design(campaign.model, Observations(experiments))
        truth = simulate(design, self._parameters, [true.initial for true in campaign._experiments])
        if not (np.abs(truth.curve) < 1e150).all() or not (np.abs(truth.values) < 1e150).all():
            raise InputError("the true solution overflows. Check the signs of the true values, and the span.")
        return _Sampling(
            times.ravel(), design, truth, noises.unit_sd(self._noise, design.blocks, truth.values)
        )

    def _sampling(self, replicate: int) -> _Sampling:
        """Random times are uniform, and new for each replicate and experiment, but for the span's ends."""
        if not self._random_times:
            return self._equal
        first, last = self._campaign._tables.truth.span
        draws = streams.uniform([self._labels, "times"], np.array([replicate]), self._equal.times.size)
        times = first + (last - first) * draws.reshape(self._n_experiments, self._n_times)
        times[:, :2] = first, last
        times.sort()
        while (tied := np.diff(times) <= 0).any():  # by rounding, where the span lies far from 0
            times[:, 1:][tied] = np.nextafter(times[:, :-1][tied], np.inf)
        return self._sample(times)

    def _values(self, sampling: _Sampling, replicates: Replicates) -> Array:
        values = noises.draw(self._noise, sampling.design.blocks, [self._labels, "noise"], replicates)
        values *= self._sigma * sampling.unit_sd
        values += sampling.truth.values
        return values

    def _seeds(self, label: str, replicates: Replicates) -> NDArray[np.uint64]:
        """Of 53 bits, which JSON keeps."""
        return streams.words([self._labels, "method", label], replicates, 1)[:, 0] >> np.uint64(11)

    def observations(self, replicate: int) -> Observations:
        """The data set that every method gets."""
        sampling = self._sampling(replicate)
        return sampling.design.observations(self._values(sampling, np.array([replicate]))[0])

    def seed(self, label: str, replicate: int) -> int:
        """The seed that one method gets for one data set."""
        return int(self._seeds(label, np.array([replicate]))[0])

    def _fit_together(self, label: str, method: Any, replicates: Replicates) -> Records:
        sampling = self._sampling(int(replicates[0]))
        values, seeds = self._values(sampling, replicates), self._seeds(label, replicates)
        batch = fit_batch(sampling.design, method, values, seeds, level=self._campaign.level)
        names = ("estimate", "stderr", "lower", "upper", "seconds")
        arrays = {name: getattr(batch, name) for name in names} | {"status": _CODES[batch.status]}
        with np.errstate(over="ignore"):  # a fit that ran away
            errors = np.subtract(batch.curve, sampling.truth.curve, order="C")
            arrays["curve_rmse"] = np.sqrt(np.square(errors, out=errors).mean(axis=-1))
        if self._campaign.keep_curves:
            arrays |= {"curve": batch.curve, "curve_time": np.tile(sampling.times, (len(replicates), 1))}
        return arrays, {int(replicates[row]): text for row, text in batch.messages.items()}

    def fit(self, label: str, method: Any, replicates: ArrayLike) -> Records:
        """The store's variables, with a row for each of `replicates`, and the messages by replicate."""
        numbers = np.asarray(replicates, dtype=np.int64)
        size = 1 if self._random_times else self.max_batch
        parts = [
            self._fit_together(label, method, numbers[k : k + size]) for k in range(0, len(numbers), size)
        ]
        arrays = {name: np.concatenate([part[name] for part, _ in parts]) for name in parts[0][0]}
        return arrays, {replicate: text for _, messages in parts for replicate, text in messages.items()}

    def _unit_variance(self, sampling: _Sampling) -> Array:
        """The square of the bound at sigma = 1, for Gaussian noise."""
        sd = sampling.unit_sd
        if self._noise.scale == "proportional":  # a true value of 0 is observed exactly: approach that limit
            exact = sd <= 1e-14 * sd.max()
            sd = np.where(exact, 1e-3 * sd[~exact].min(), sd)
        whiten = partial(noises.whiten, self._noise, sampling.design.blocks) if self._noise.ar1 else None
        return np.square(cramer_rao(sampling.design, sampling.truth, sd, whiten))

    def bound(self) -> Array:
        """The Cramér–Rao bound on each parameter's standard deviation; `bound_note` gives its terms."""
        designs = range(BOUND_DESIGNS if self._random_times else 1)
        variance = np.mean([self._unit_variance(self._sampling(k)) for k in designs], axis=0)
        bound = np.sqrt(variance / noises.information(self._noise))
        bound[np.isfinite(bound)] *= self._sigma
        return np.asarray(bound)


def bound_note(campaign: Campaign) -> str:
    """What `Scenario.bound` assumes, in a sentence."""
    noise = campaign._tables.noise
    note = "The bound is for " + (
        "Gaussian noise" if noise.df is None else f"Student-t noise ({noise.df:g} df)"
    )
    if noise.ar1:
        note += f" with AR(1) correlation {noise.ar1:g}"
    if noise.scale == "proportional":
        note += ", taking each observation's SD as known"
    if campaign._tables.truth.times == "random":
        note += f"; its square is averaged over the random times of replicates 0 to {BOUND_DESIGNS - 1}"
    return note + "."


def check_scenarios(campaign: Campaign) -> None:
    """Solve the truth of every cell, so that no task meets a mistake in it."""
    sigmas = campaign.grid["sigma"]
    for cell in campaign.cells():
        if cell["sigma"] == sigmas[-1]:
            try:
                if not math.isfinite(
                    sigmas[-1] * float(Scenario(campaign, cell)._equal.unit_sd.max()) * 1e150
                ):
                    raise InputError(f"noise of sigma = {sigmas[-1]:g} overflows. Make it smaller.")
            except InputError as error:
                where = ", ".join(f"{name} = {value:.15g}" for name, value in cell.items() if name != "sigma")
                raise InputError(f"At {where}: {error}") from None
