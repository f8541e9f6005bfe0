"""Fit many data sets of one design. Each row is what a single fit of it gives, to the last bit."""

import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.base.arrays import Array
from data2ld.engine.data.observations import Experiment, Observations, Series
from data2ld.engine.language.model import Model
from data2ld.engine.methods.choose import run_method
from data2ld.engine.methods.method import Method, Seeds
from data2ld.engine.methods.nls import NLS
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.sample import Sample
from data2ld.engine.results.derived import estimate_derived


class Batch(NamedTuple):
    estimate: Array  # (B, P + D): the parameters, then the derived quantities; as are the next three
    stderr: Array
    lower: Array
    upper: Array
    curve: Array  # (B, states, points)
    seconds: Array  # the batch's time, shared out by each fit's count of evaluations
    status: NDArray[np.uint8]
    messages: dict[int, str]
    flags: NDArray[np.uint32]
    loglik: Array
    aic: Array
    bic: Array


def fit_batch(design: Design, method: Any, values: Array, seeds: Seeds, level: float = 0.95) -> Batch:
    started = time.perf_counter()
    with np.errstate(all="ignore"):
        fits = run_method(method, Sample(design, values, level), seeds)
        curves = fits.solutions.curves()
        curves[fits.verdicts.failed] = np.nan
        columns = [fits.estimates(), fits.stderr(), *fits.interval(level)]
        if design.system.derived:
            derived = estimate_derived(fits)
            columns = list(
                np.concatenate(
                    [columns, [derived.estimate, derived.stderr, *derived.interval(level)]], axis=2
                )
            )
        estimate, stderr, lower, upper = columns
        numbers = estimate, stderr, lower, upper, curves
    work = fits.work + 0.1 * fits.work.mean() + 1e-12
    seconds, said = (time.perf_counter() - started) * work / work.sum(), fits.verdicts
    return Batch(*numbers, seconds, said.status, said.messages, said.flags, **fits.criteria())


def warm_up(methods: Iterable[Any]) -> None:
    """Compile or load the kernels of these methods, and of simulation, outside any fit's time."""
    times = np.linspace(0, 4, 12)
    values = np.exp(-times) + 0.01 * np.cos(7 * times)
    design = Design(Model("x' = -k*x"), Observations((Experiment({"x": Series(times, values)}),)))
    for method in {type(m): m for m in (NLS(), *methods) if isinstance(m, Method)}.values():
        fit_batch(design, method._brief(), values[None], np.zeros(1, np.uint64))
