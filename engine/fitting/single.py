"""The entry function."""

from numbers import Integral
from typing import Any

import numpy as np

from data2ld.engine.base.errors import InputError
from data2ld.engine.data import read_data
from data2ld.engine.fitting.parts import fit_parts
from data2ld.engine.inference.derived import quantities
from data2ld.engine.language.model import Model
from data2ld.engine.methods.choose import as_method, method_name
from data2ld.engine.methods.maximise import refuse_impossible
from data2ld.engine.problem.design import Design
from data2ld.engine.problem.sample import Sample
from data2ld.engine.results.estimates import check_kind
from data2ld.engine.results.result import FitResult, check_level
from data2ld.engine.results.validation import read_other


def check_arguments(
    model: Any, method: Any, level: Any, seed: Any, intervals: Any
) -> tuple[Any, float, int, str]:
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}. Give Model(equations) or Model.load(path).")
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**64:
        raise InputError(f"seed is {seed!r}. Give a whole number from 0 to 2^64 − 1.")
    return as_method(method), check_level(level), int(seed), check_kind(intervals)


def fit(
    model: Model,
    data: Any,
    method: Any = "data2ld",
    *,
    level: float = 0.95,
    seed: int = 0,
    intervals: str = "wald",
    validate: Any = None,
    **options: Any,
) -> FitResult:
    """Fit `model` to `data`: a path, a DataFrame, an xarray Dataset or a mapping of arrays.

    `method` is "data2ld", "nls", "sa", "pc" or "sft", or a method object such as `Data2LD(rho=0.99)`.
    `level` is that of the `intervals`, which are "wald", "profile" or "bootstrap", and `seed` that of a
    stochastic method or the bootstrap. `validate` names other data to try the fit on. `options` say how to
    read the data, as in `time="minutes"` or `experiment="subject"`. Bad input raises `InputError`. A fit that
    does not succeed is returned, with a `status` other than "ok".
    """
    if "by" in options:
        raise InputError("fit gives one result. For one of each group, call fit_each.")
    method, level, seed, intervals = check_arguments(model, method, level, seed, intervals)
    design = Design(model, read_data(data, model, **options))
    quantities(design)  # refuses those that are not one number
    other = None if validate is None else read_other(design, validate, options)
    with np.errstate(all="ignore"):
        sample = Sample(design, design.values[None], level)
        parts, kinds = fit_parts(method, sample, np.array([seed], np.uint64))
        fits = next(part.fits for part in parts if part.kept[0])
        refuse_impossible(fits)
        return FitResult(method_name(method), fits, intervals, seed, options, other, method, kinds)
