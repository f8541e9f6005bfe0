"""Reduce a block of replicates to sums that add.

There are two passes. `survey` finds what a tally must know of all the replicates: the mean estimate, and
roughly where each quantile lies. `tally` then takes moments, and `measures` turns their total into numbers.

Arrays are (method, setting, model, item, replicate), an item being a parameter or a state. What a fit has
only one of has no item axis.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from data2ld.orchestrator.summaries import quantiles
from data2ld.orchestrator.summaries.moments import Floats, Moments, quiet
from data2ld.storage.internal import OK, STATUS_NAMES, has_run

Mask = NDArray[np.bool_]

QUANTILES = {  # measure: the quantity, and the share of it that lies below
    "lower_quartile": ("estimate", 0.25),
    "median_estimate": ("estimate", 0.5),
    "upper_quartile": ("estimate", 0.75),
    "median_abs_error": ("absolute", 0.5),
    "median_width": ("width", 0.5),
    "seconds_median": ("seconds", 0.5),
    "seconds_p95": ("seconds", 0.95),
}
MODEL_AXIS = 2
_FAR_ERRORS = 4  # an estimate is far from the truth by this many standard errors,
_FAR_SHARE = 0.2  # and by this share of the truth


class Slab(NamedTuple):
    """Some replicates of every method and model in some settings."""

    status: NDArray[np.uint8]
    seconds: Floats
    estimate: Floats
    stderr: Floats
    lower: Floats
    upper: Floats
    curve_rmse: Floats
    aic: Floats
    bic: Floats
    flags: Mapping[str, Mask]  # by name, with "unrecorded" for the fits whose flags were not kept


class Targets(NamedTuple):
    """NaN stands where a parameter has no such value."""

    truth: Floats  # (setting, 1, parameter)
    null: Floats  # (parameter,)
    fitted: Mask  # (model, parameter): whether the model has it


class Survey(NamedTuple):
    estimate: Moments
    landmarks: Mapping[str, quantiles.Landmarks]


class Bearings(NamedTuple):
    mean: Floats
    limits: Mapping[str, quantiles.Limits]


@dataclass(frozen=True)
class Tally:
    statuses: NDArray[np.int64]  # (status, method, setting, model)
    sums: Mapping[str, NDArray]
    moments: Mapping[str, Moments]
    pairs: Mapping[tuple[int, int], Mapping[str, Moments]]
    windows: Mapping[str, quantiles.Window]


@quiet
def survey(fits: Slab, targets: Targets, stride: int) -> Survey:
    marks = {name: quantiles.landmarks(ordered, stride) for name, ordered in _ordered(fits, targets)}
    return Survey(Moments.of(_estimated(fits), fits.estimate), marks)


@quiet
def bearings(surveys: Sequence[Survey]) -> Bearings:
    limits = {
        name: quantiles.limits([part.landmarks[quantity] for part in surveys], q)
        for name, (quantity, q) in QUANTILES.items()
    }
    return Bearings(sum((part.estimate for part in surveys[1:]), surveys[0].estimate).mean(), limits)


@quiet
def tally(fits: Slab, targets: Targets, known: Bearings) -> Tally:
    ok, done, estimated = fits.status == OK, has_run(fits.status), _estimated(fits)
    truth, null, mean = targets.truth[..., None], targets.null[..., None], known.mean[..., None]
    error, spread, width = fits.estimate - truth, (fits.estimate - mean) ** 2, fits.upper - fits.lower
    absolute, squared, variance = np.abs(error), error**2, fits.stderr**2
    has_interval = estimated & ~(np.isnan(fits.lower) | np.isnan(fits.upper))
    has_stderr, has_width = estimated & np.isfinite(fits.stderr), estimated & np.isfinite(width)
    has_curve = ok[..., None, :] & ~np.isnan(fits.curve_rmse)
    judged = has_interval & ~np.isnan(truth)
    covers = judged & (fits.lower <= truth) & (truth <= fits.upper)
    arbitrary = estimated & _arbitrary(fits)
    determined = estimated & ~arbitrary
    moments = {
        "estimate": Moments.of(estimated, fits.estimate),
        "error": Moments.of(estimated, error),
        "absolute": Moments.of(estimated, absolute),
        "squared": Moments.of(estimated, squared),
        "squared_determined": Moments.of(determined, squared),
        "spread": Moments.of(estimated, spread),
        "variance": Moments.of(has_stderr, variance, spread),
        "covers": Moments.of(judged, covers),
        "covers_mean": Moments.of(has_interval, (fits.lower <= mean) & (mean <= fits.upper)),
        "covers_all": Moments.of(done[..., None, :] & targets.fitted[..., None] & ~np.isnan(truth), covers),
        "rejects": Moments.of(has_interval & ~np.isnan(null), (null < fits.lower) | (fits.upper < null)),
        "width": Moments.of(has_width, width),
        "curve": Moments.of(has_curve, fits.curve_rmse),
        "seconds": Moments.of(done & ~np.isnan(fits.seconds), fits.seconds),
        **_choices(fits),
    }
    pairs = {
        (a, b): {
            "ok": Moments.of(ok[a] & ok[b], ok[a]),
            "bias": Moments.of(estimated[a] & estimated[b], fits.estimate[a] - fits.estimate[b]),
            "rmse": Moments.of(estimated[a] & estimated[b], squared[a], squared[b]),
            "rmse_determined": Moments.of(determined[a] & determined[b], squared[a], squared[b]),
            "coverage": Moments.of(judged[a] & judged[b], covers[a].astype(np.int8) - covers[b]),
            "curve_rmse": Moments.of(has_curve[a] & has_curve[b], fits.curve_rmse[a] - fits.curve_rmse[b]),
        }
        for a in range(len(ok))
        for b in range(a)
    }
    far = ok & (absolute > np.maximum(_FAR_ERRORS * fits.stderr, _FAR_SHARE * np.abs(truth))).any(axis=-2)
    sums = {f"n_{name}": np.count_nonzero(ok & flagged, axis=-1) for name, flagged in fits.flags.items()}
    sums |= {
        "n_far": np.count_nonzero(far, axis=-1),
        "n_twin": np.count_nonzero(fits.flags["alternatives"] & far, axis=-1),
        "n_arbitrary": np.count_nonzero(arbitrary, axis=-1),
        # What the arbitrary values add to the moments of the same names.
        "squared": squared.sum(axis=-1, where=arbitrary),
        "absolute": absolute.sum(axis=-1, where=arbitrary),
        "spread": spread.sum(axis=-1, where=arbitrary),
        "variance": variance.sum(axis=-1, where=arbitrary & has_stderr),
        "width": width.sum(axis=-1, where=arbitrary & has_width),
        "curve": fits.curve_rmse.sum(axis=-1, where=arbitrary.any(axis=-2, keepdims=True) & has_curve),
    }
    windows = {
        name: quantiles.window(ordered, known.limits[name])
        for quantity, ordered in _ordered(fits, targets)
        for name in QUANTILES
        if QUANTILES[name][0] == quantity
    }
    statuses = np.stack([np.count_nonzero(fits.status == code, axis=-1) for code in range(len(STATUS_NAMES))])
    return Tally(statuses, sums, moments, pairs, windows)


@quiet
def combine(tallies: Sequence[Tally]) -> Tally:
    """The tally of consecutive blocks of replicates."""

    def add(parts: list[Mapping[str, Moments]]) -> dict[str, Moments]:
        return {name: sum((part[name] for part in parts[1:]), first) for name, first in parts[0].items()}

    return Tally(
        np.sum([part.statuses for part in tallies], axis=0),
        {name: np.sum([part.sums[name] for part in tallies], axis=0) for name in tallies[0].sums},
        add([part.moments for part in tallies]),
        {pair: add([part.pairs[pair] for part in tallies]) for pair in tallies[0].pairs},
        {name: quantiles.join([part.windows[name] for part in tallies]) for name in QUANTILES},
    )


def _estimated(fits: Slab) -> Mask:
    """An ok fit has no value for a parameter that its model lacks, nor for a quantity that does not exist."""
    return (fits.status == OK)[..., None, :] & ~np.isnan(fits.estimate)


def _arbitrary(fits: Slab) -> Mask:
    """The values that the data do not determine.

    A flag belongs to a whole fit. Its unlimited intervals tell which parameters are meant, even where no flag
    was recorded. If it has none, all are in doubt; and so is any whose error exceeds its size, for values
    that run off take others with them.
    """
    unlimited = np.isinf(fits.stderr) | np.isinf(fits.lower) | np.isinf(fits.upper)
    suspect = ~unlimited.any(axis=-2, keepdims=True) | (fits.stderr > np.abs(fits.estimate))
    return unlimited | (fits.flags["undetermined"][..., None, :] & suspect)


def _choices(fits: Slab) -> dict[str, Moments]:
    """Which model each criterion chooses, where all have a likelihood. Models that tie share the vote."""
    compared = ((fits.status == OK) & ~np.isnan(fits.aic) & ~np.isnan(fits.bic)).all(
        MODEL_AXIS, keepdims=True
    )
    compared &= fits.status.shape[MODEL_AXIS] > 1
    choices = {}
    for name, criterion in ("chosen_aic", fits.aic), ("chosen_bic", fits.bic):
        best = criterion == criterion.min(MODEL_AXIS, keepdims=True)
        choices[name] = Moments.of(compared, best / best.sum(MODEL_AXIS, keepdims=True))
    return choices


def _ordered(fits: Slab, targets: Targets) -> Iterator[tuple[str, Floats]]:
    """Each quantity that has quantiles, sorted."""
    estimated = _estimated(fits)
    for name, counts, values in (
        ("estimate", estimated, fits.estimate),
        ("absolute", estimated, np.abs(fits.estimate - targets.truth[..., None])),
        ("width", estimated, fits.upper - fits.lower),
        ("seconds", has_run(fits.status), fits.seconds),
    ):
        yield name, np.sort(np.where(counts, values, np.nan))
