"""The performance measures of a simulation study and their Monte Carlo standard errors (MCSE).

The measures are those of Morris, White and Crowther (2019, Statistics in Medicine 38, 2074). Each is a
smooth function of means over replicates, so `tally` reduces a block of replicates to moments, tallies
add, and `measures` applies the delta method to the total.

Two of their MCSEs assume normal estimates, which those of a nonlinear model often are not. Here

    Var(s²) = (m₄ − s⁴ (n − 3)/(n − 1)) / n,

with m₄ the fourth central moment. At m₄ = 3s⁴ this gives their MCSE of the empirical SE, s/√(2(n − 1)).
The relative error of the model SE also keeps the covariance of its two parts, which they take as zero.

Arrays are (method, *scenario, item, replicate), an item being a parameter or a state; `status` and `seconds`
have no item axis. Paired results are (method, versus, *scenario, item).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from data2ld.orchestrator.summaries.moments import Floats, Moments
from data2ld.storage.internal import OK, PENDING

COUNTS = ("n_pending", "n_ok", "n_not_converged", "n_error", "n_timed_out", "n_crashed")  # by status code

Results = Iterator[tuple[str, NDArray]]

# Empty cells and wild estimates give NaN and inf, which is what the summary should then hold.
_quiet = np.errstate(all="ignore")


class Slab(NamedTuple):
    """Some replicates of every method in some scenarios."""

    status: NDArray[np.uint8]
    seconds: Floats
    estimate: Floats
    stderr: Floats
    lower: Floats
    upper: Floats
    curve_rmse: Floats


@dataclass(frozen=True)
class Tally:
    counts: NDArray[np.int64]  # (status, method, *scenario)
    moments: Mapping[str, Moments]
    pairs: Mapping[tuple[int, int], Mapping[str, Moments]]
    seconds: tuple[NDArray, ...]  # kept whole, for the quantiles; NaN where a fit is pending


@_quiet
def estimate_moments(status: NDArray[np.uint8], estimate: Floats) -> Moments:
    """The first pass: `tally` needs the mean estimate of all the replicates."""
    return Moments.of((status == OK)[..., None, :], estimate)


@_quiet
def mean_estimate(parts: Sequence[Moments]) -> Floats:
    return sum(parts[1:], parts[0]).mean()


@_quiet
def tally(fits: Slab, truth: Floats, mean: Floats) -> Tally:
    """`truth` is (*scenario, parameter), and `mean` is from `mean_estimate`."""
    ok = (fits.status == OK)[..., None, :]
    truth, mean = truth[..., None], mean[..., None]
    error = fits.estimate - truth
    squared = error**2
    spread = (fits.estimate - mean) ** 2
    width = fits.upper - fits.lower
    has_interval = ok & ~(np.isnan(fits.lower) | np.isnan(fits.upper))
    has_curve = ok & ~np.isnan(fits.curve_rmse)
    judged = has_interval & ~np.isnan(truth)
    covers = judged & (fits.lower <= truth) & (truth <= fits.upper)
    moments = {
        "error": Moments.of(ok, error),
        "squared": Moments.of(ok, squared),
        "spread": Moments.of(ok, spread),
        "variance": Moments.of(ok & np.isfinite(fits.stderr), fits.stderr**2, spread),
        "covers": Moments.of(judged, covers),
        "covers_mean": Moments.of(has_interval, (fits.lower <= mean) & (mean <= fits.upper)),
        "covers_all": Moments.of((fits.status != PENDING)[..., None, :] & ~np.isnan(truth), covers),
        "width": Moments.of(ok & np.isfinite(width), width),
        "curve": Moments.of(has_curve, fits.curve_rmse),
    }
    pairs = {
        (a, b): {
            "bias": Moments.of(ok[a] & ok[b], fits.estimate[a] - fits.estimate[b]),
            "squared": Moments.of(ok[a] & ok[b], squared[a], squared[b]),
            "coverage": Moments.of(judged[a] & judged[b], covers[a].astype(np.int8) - covers[b]),
            "curve_rmse": Moments.of(has_curve[a] & has_curve[b], fits.curve_rmse[a] - fits.curve_rmse[b]),
        }
        for a in range(len(ok))
        for b in range(a)
    }
    counts = np.stack([np.count_nonzero(fits.status == code, axis=-1) for code in range(len(COUNTS))])
    return Tally(counts, moments, pairs, (np.where(fits.status != PENDING, fits.seconds, np.nan),))


@_quiet
def combine(tallies: Sequence[Tally]) -> Tally:
    """The tally of consecutive blocks of replicates."""

    def add(parts: list[Mapping[str, Moments]]) -> dict[str, Moments]:
        return {name: sum((part[name] for part in parts[1:]), first) for name, first in parts[0].items()}

    return Tally(
        np.sum([part.counts for part in tallies], axis=0),
        add([part.moments for part in tallies]),
        {pair: add([part.pairs[pair] for part in tallies]) for pair in tallies[0].pairs},
        tuple(seconds for part in tallies for seconds in part.seconds),
    )


@_quiet
def measures(total: Tally) -> dict[str, NDArray]:
    """Every variable of the summary that depends on the fits alone."""
    return {
        **dict(zip(COUNTS, total.counts, strict=True)),
        "n_done": total.counts[OK:].sum(axis=0),
        "n_failed": total.counts[OK + 1 :].sum(axis=0),
        **dict(_accuracy(total.moments)),
        **dict(_intervals(total.moments)),
        **dict(_timing(total.seconds)),
        **dict(_paired(total)),
    }


@_quiet
def efficiency(bound: Floats, rmse: Floats, rmse_mcse: Floats) -> dict[str, Floats]:
    """bound²/MSE, which has no meaning without noise or for a parameter that the data do not determine."""
    value = np.where((bound > 0) & np.isfinite(bound), (bound / rmse) ** 2, np.nan)
    return {"efficiency": value, "efficiency_mcse": 2 * value * rmse_mcse / rmse}


def _half_over(root: Floats) -> Floats:
    """The slope of a square root. Where the root is 0 so is every value under it, and they do not vary."""
    return np.where(root == 0, 0.0, 0.5 / root)


def _with_mcse(name: str, value: NDArray, mcse: NDArray) -> Results:
    yield name, value
    yield f"{name}_mcse", mcse


def _root(name: str, moments: Moments) -> Results:
    root = np.sqrt(moments.mean())
    return _with_mcse(name, root, moments.mcse() * _half_over(root))


def _accuracy(moments: Mapping[str, Moments]) -> Results:
    error, spread, variance, curve = (moments[name] for name in ("error", "spread", "variance", "curve"))
    yield from _with_mcse("bias", error.mean(), error.mcse())
    yield from _root("rmse", moments["squared"])
    yield from _root("model_se", variance)
    yield from _with_mcse("curve_rmse", curve.mean(), curve.mcse())
    yield "n_stderr", variance.n
    yield "n_curve", curve.n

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


def _intervals(moments: Mapping[str, Moments]) -> Results:
    for name, key in ("coverage", "covers"), ("be_coverage", "covers_mean"), ("coverage_all", "covers_all"):
        p, n = np.clip(moments[key].mean(), 0, 1), moments[key].n
        yield from _with_mcse(name, p, np.where(n > 1, np.sqrt(p * (1 - p) / n), np.nan))
    yield from _with_mcse("width", moments["width"].mean(), moments["width"].mcse())
    yield "n_interval", moments["covers_mean"].n
    yield "n_width", moments["width"].n


def _timing(blocks: Sequence[NDArray]) -> Results:
    cells = blocks[0].shape[:-1]
    table = np.full((3, 2, *cells), np.nan)
    n = np.zeros(cells, dtype=np.int64)
    for cell in np.ndindex(cells):
        seconds = np.concatenate([block[cell] for block in blocks])
        seconds.sort()
        seconds = seconds[: np.searchsorted(seconds, np.nan)]
        n[cell] = len(seconds)
        if len(seconds):
            mean = seconds.mean(), (seconds.std(ddof=1) / len(seconds) ** 0.5 if len(seconds) > 1 else np.nan)
            table[(..., *cell)] = mean, _quantile(seconds, 0.5), _quantile(seconds, 0.95)
    for name, (value, mcse) in zip(("mean", "median", "p95"), table, strict=True):
        yield from _with_mcse(f"seconds_{name}", value, mcse)
    yield "n_timed", n


def _quantile(ordered: Floats, q: float) -> tuple[float, float]:
    """The interpolated quantile, and the Maritz–Jarrett standard error.

    The k-th of n resampled values is the i-th of the sample with a probability that a beta distribution
    gives, so the bootstrap needs no resampling. Ranks further than 8 SD from k carry no weight.
    """
    n = len(ordered)
    rank = q * (n - 1)
    below = int(rank)
    value = float(np.interp(rank - below, (0, 1), ordered[[below, min(below + 1, n - 1)]]))
    if n == 1:
        return value, np.nan
    reach = int(8 * (n * q * (1 - q)) ** 0.5) + 20
    first, last = max(below - reach, 0), min(below + reach, n)
    levels = (np.arange(first, last) + 0.5) / n
    log_density = rank * np.log(levels) + (n - 1 - rank) * np.log1p(-levels)
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    near = ordered[first:last] - value
    return value, float(np.sqrt((weights * (near - (weights * near).sum()) ** 2).sum()))


def _paired(total: Tally) -> Results:
    """Method minus versus, over the replicates where both are ok. NaN for a method against itself."""
    n_methods = total.counts.shape[1]
    for name, like in ("bias", "error"), ("rmse", "error"), ("coverage", "error"), ("curve_rmse", "curve"):
        value, mcse = np.full((2, n_methods, *total.moments[like].n.shape), np.nan)
        for (a, b), pair in total.pairs.items():
            if name == "rmse":
                value[a, b], mcse[a, b] = _difference_of_roots(pair["squared"])
            else:
                value[a, b], mcse[a, b] = pair[name].mean(), pair[name].mcse()
            value[b, a], mcse[b, a] = 0.0 - value[a, b], mcse[a, b]
        yield from _with_mcse(f"{name}_diff", value, mcse)
    for name, alone, both in (
        ("n_pairs", "error", "bias"),
        ("n_interval_pairs", "covers", "coverage"),
        ("n_curve_pairs", "curve", "curve_rmse"),
    ):
        n = np.repeat(total.moments[alone].n[None], n_methods, axis=0)
        for (a, b), pair in total.pairs.items():
            n[a, b] = n[b, a] = pair[both].n
        yield name, n[..., 0] if name == "n_pairs" else n


def _difference_of_roots(both: Moments) -> tuple[Floats, Floats]:
    first, second = np.sqrt(both.mean(0)), np.sqrt(both.mean(1))
    u, v = _half_over(first), _half_over(second)
    variance = (
        u * u * both.covariance(0, 0) + v * v * both.covariance(1, 1) - 2 * u * v * both.covariance(0, 1)
    )
    return first - second, np.sqrt(np.maximum(variance, 0) / both.n)
