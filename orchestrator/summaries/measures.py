"""The performance measures of a simulation study and their Monte Carlo standard errors (MCSE).

The measures are those of Morris, White and Crowther (2019, Statistics in Medicine 38, 2074). Each is a
smooth function of means over replicates, or a quantile, and `measures` applies the delta method to the
tally of all the replicates.

Two of their MCSEs assume normal estimates, which those of a nonlinear model often are not. Here

    Var(s²) = (m₄ − s⁴ (n − 3)/(n − 1)) / n,

with m₄ the fourth central moment. At m₄ = 3s⁴ this gives their MCSE of the empirical SE, s/√(2(n − 1)).
The relative error of the model SE also keeps the covariance of its two parts, which they take as zero.

Results are (method, setting, model, [item]), and paired ones (method, versus, setting, model, [item]).
"""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from data2ld.orchestrator.summaries.moments import Floats, Moments, quiet
from data2ld.orchestrator.summaries.quantiles import quantile
from data2ld.orchestrator.summaries.tallies import QUANTILES, Tally
from data2ld.storage.internal import OK

_FAILURES = ("n_not_converged", "n_error", "n_timed_out", "n_crashed")
_COUNTS = ("n_pending", "n_ok", *_FAILURES, "n_skipped")  # by status code

Results = Iterator[tuple[str, NDArray]]

_MEANS = {  # measure: the moment of which it is the mean
    "mean_estimate": "estimate",
    "bias": "error",
    "mae": "absolute",
    "width": "width",
    "curve_rmse": "curve",
    "seconds_mean": "seconds",
}
_ROOTS = {"rmse": "squared", "rmse_determined": "squared_determined", "model_se": "variance"}
SHARES = {
    "coverage": "covers",
    "be_coverage": "covers_mean",
    "coverage_all": "covers_all",
    "rejection": "rejects",
    "chosen_aic": "chosen_aic",
    "chosen_bic": "chosen_bic",
}
_DENOMINATORS = {
    "n_estimate": "estimate",
    "n_determined": "squared_determined",
    "n_stderr": "variance",
    "n_interval": "covers_mean",
    "n_width": "width",
    "n_curve": "curve",
    "n_timed": "seconds",
    "n_compared": "chosen_aic",
}
_SUMS = {  # measure: the sum behind it
    "rmse": "squared",
    "mae": "absolute",
    "empirical_se": "spread",
    "model_se": "variance",
    "width": "width",
    "curve_rmse": "curve",
}


@quiet
def measures(total: Tally, truth: Floats) -> dict[str, NDArray]:
    """Every variable of the summary that depends on the fits and the truth alone."""
    counts = dict(zip(_COUNTS, total.statuses, strict=True))
    failed = np.sum([counts[name] for name in _FAILURES], axis=0)
    found = {
        **counts,
        "n_done": counts["n_ok"] + failed,
        "n_failed": failed,
        **{name: total.moments[key].n for name, key in _DENOMINATORS.items()},
        **dict(_averages(total)),
        **dict(_spread(total.moments)),
        **dict(_doubts(total)),
        **dict(_paired(total)),
    }
    size = np.where(truth == 0, np.nan, truth)
    median_mcse = np.where(np.isnan(truth), np.nan, found["median_estimate_mcse"])
    found.update(_with_mcse("relative_bias", found["bias"] / size, found["bias_mcse"] / np.abs(size)))
    found.update(_with_mcse("median_bias", found["median_estimate"] - truth, median_mcse))
    return found


@quiet
def efficiency(bound: Floats, rmse: Floats, rmse_mcse: Floats) -> dict[str, Floats]:
    """bound²/MSE, which has no meaning without noise or for a parameter that the data do not determine."""
    value = np.where((bound > 0) & np.isfinite(bound), (bound / rmse) ** 2, np.nan)
    return {"efficiency": value, "efficiency_mcse": 2 * value * rmse_mcse / rmse}


@quiet
def share_limits(share: NDArray, n: NDArray, z: float) -> tuple[Floats, Floats]:
    """Wilson's interval for a share of n. Unlike share ± z·MCSE, it has a width at 0 and at 1."""
    pull = z * z / np.where(n > 0, n, np.nan)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = ((share + pull / 2 + sign * half) / (1 + pull) for sign in (-1, 1))
    return np.clip(low, 0, share), np.clip(high, share, 1)


def _half_over(root: Floats) -> Floats:
    """The slope of a square root. Where the root is 0 so is every value under it, and they do not vary."""
    return np.where(root == 0, 0.0, 0.5 / root)


def _with_mcse(name: str, value: NDArray, mcse: NDArray) -> Results:
    yield name, value
    yield f"{name}_mcse", mcse


def _root(name: str, moments: Moments) -> Results:
    root = np.sqrt(moments.mean())
    return _with_mcse(name, root, moments.mcse() * _half_over(root))


def _averages(total: Tally) -> Results:
    moments = total.moments
    for name, key in _MEANS.items():
        yield from _with_mcse(name, moments[key].mean(), moments[key].mcse())
    for name, key in _ROOTS.items():
        yield from _root(name, moments[key])
    for name, key in SHARES.items():
        p, n = np.clip(moments[key].mean(), 0, 1), moments[key].n
        yield from _with_mcse(name, p, np.where(n > 1, np.sqrt(p * (1 - p) / n), np.nan))
    for name, (_, q) in QUANTILES.items():
        yield from _with_mcse(name, *quantile(total.windows[name], q))


def _spread(moments: Mapping[str, Moments]) -> Results:
    spread, variance = moments["spread"], moments["variance"]
    n = np.where(spread.n > 1, spread.n, np.nan)
    s2 = spread.mean() * n / (n - 1)
    m4 = spread.products[0, 0] / n + spread.mean() ** 2
    s2_variance = (m4 - s2**2 * (n - 3) / (n - 1)) / n
    yield from _with_mcse("empirical_se", np.sqrt(s2), np.sqrt(s2_variance) * _half_over(np.sqrt(s2)))

    v = variance.mean()
    ratio = np.where(s2 > 0, np.sqrt(v / s2), np.nan)
    log_variance = (
        (variance.mcse() / v) ** 2 + s2_variance / s2**2 - 2 * variance.covariance(0, 1) / (n * v * s2)
    )
    yield from _with_mcse("model_se_error", ratio - 1, ratio / 2 * np.sqrt(np.maximum(log_variance, 0)))


def _doubts(total: Tally) -> Results:
    """The counts of flags, and the share of each sum that arbitrary values make up."""
    unrecorded = total.sums["n_unrecorded"]
    unknown = (unrecorded > 0) & (unrecorded == total.statuses[OK])
    for name, count in total.sums.items():
        if name in ("n_unrecorded", "n_arbitrary", "n_far"):
            yield name, count
        elif name.startswith("n_"):
            yield name, np.where(unknown, np.nan, count)
    for name, key in _SUMS.items():
        part, whole = total.sums[key], total.moments[key].total()
        share = np.where(part == 0, 0.0, np.where(np.isinf(part), 1.0, np.minimum(part / whole, 1)))
        yield f"{name}_arbitrary", np.where(total.moments[key].n > 0, share, np.nan)


def _paired(total: Tally) -> Results:
    """Method minus versus, over the replicates where both count. NaN for a method against itself."""
    ok = total.statuses[OK]
    for name, alone in (
        ("bias", "error"),
        ("rmse", "error"),
        ("rmse_determined", "error"),
        ("coverage", "error"),
        ("curve_rmse", "curve"),
    ):
        value, mcse = np.full((2, len(ok), *total.moments[alone].n.shape), np.nan)
        for (a, b), pair in total.pairs.items():
            both = pair[name]
            value[a, b], mcse[a, b] = (
                _difference_of_roots(both) if name in _ROOTS else (both.mean(), both.mcse())
            )
            value[b, a], mcse[b, a] = 0.0 - value[a, b], mcse[a, b]
        yield from _with_mcse(f"{name}_diff", value, mcse)
    for name, own, key in (
        ("n_pairs", ok, "ok"),
        ("n_estimate_pairs", total.moments["error"].n, "bias"),
        ("n_determined_pairs", total.moments["squared_determined"].n, "rmse_determined"),
        ("n_interval_pairs", total.moments["covers"].n, "coverage"),
        ("n_curve_pairs", total.moments["curve"].n, "curve_rmse"),
    ):
        n = np.repeat(own[None], len(ok), axis=0)
        for (a, b), pair in total.pairs.items():
            n[a, b] = n[b, a] = pair[key].n
        yield name, n


def _difference_of_roots(both: Moments) -> tuple[Floats, Floats]:
    first, second = np.sqrt(both.mean(0)), np.sqrt(both.mean(1))
    u, v = _half_over(first), _half_over(second)
    variance = (
        u * u * both.covariance(0, 0) + v * v * both.covariance(1, 1) - 2 * u * v * both.covariance(0, 1)
    )
    return first - second, np.sqrt(np.maximum(variance, 0) / both.n)
