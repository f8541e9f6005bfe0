"""Warnings about residuals that break the assumptions behind the standard errors."""

import numpy as np
from scipy.special import fdtrc

from data2ld.engine.base.arrays import Array
from data2ld.engine.problem.design import Design

_FEWEST = 20
_CHANCE = 1e-3  # of a false alarm, for each series and warning


def _autocorrelation(parts: list[Array]) -> float | None:
    """At lag 1, if it is both large and beyond doubt."""
    count = sum(map(len, parts))
    value = sum((e[1:] * e[:-1]).sum() for e in parts) / sum((e * e).sum() for e in parts)
    doubt = np.sqrt(sum(((e[1:] * e[:-1]) ** 2).sum() for e in parts)) / sum((e * e).sum() for e in parts)
    return float(value) if count >= _FEWEST and value > max(0.25, 3.1 * doubt) else None


def _unevenness(residuals: Array, key: Array) -> float | None:
    """The ratio of the largest to the smallest SD among the thirds by `key`, if it is beyond doubt.

    The test is Levene's, which long tails do not mislead.
    """
    thirds = np.array_split(np.abs(residuals[np.argsort(key, kind="stable")]), 3)
    means = np.array([third.mean() for third in thirds])
    between = sum(len(third) * (mean - means.mean()) ** 2 for third, mean in zip(thirds, means, strict=True))
    within = sum(third.var() * len(third) for third in thirds) / (len(residuals) - 3)
    clear = within > 0 and fdtrc(2, len(residuals) - 3, between / 2 / within) < _CHANCE
    return float(means.max() / max(means.min(), 1e-300)) if clear and means.max() > 2 * means.min() else None


def residual_warnings(design: Design, values: Array, fitted: Array, least: Array, robust: bool) -> list[str]:
    """`least` is each group's variance below which residuals are rounding."""
    residuals, warnings = (values - fitted) * np.sqrt(design.weights), []
    for name in design.series:
        blocks = [block.rows for block in design.blocks if block.name == name]
        rows = np.concatenate([np.arange(block.start, block.stop) for block in blocks])
        if len(rows) < _FEWEST or not np.mean(residuals[rows] ** 2) > least[design.group_of[name]]:
            continue
        merged = []  # tied times have no order, so each counts as its mean
        for block in blocks:
            _, firsts, counts = np.unique(design.times[block], return_index=True, return_counts=True)
            merged.append(np.add.reduceat(residuals[block], firsts) / np.sqrt(counts))
        if lag := _autocorrelation(merged):
            warnings.append(
                f"The residuals of {name} are autocorrelated ({lag:.2f} at lag 1), so the standard errors "
                "are probably too small. The model may miss something: see the plot of the residuals."
            )
        ratio = None if robust else _unevenness(residuals[rows], design.times[rows])
        if not robust and (ratio := ratio or _unevenness(residuals[rows], np.abs(fitted[rows]))):
            warnings.append(
                f"The residuals of {name} are uneven: {ratio:.1f} times as large in one part as in another. "
                "Give weights, or set stderr=sandwich."
            )
    return warnings
