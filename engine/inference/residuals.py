"""Tests for residuals that break the assumptions behind the standard errors."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, stdtr

from data2ld.engine.base.arrays import Array, Mask
from data2ld.engine.problem.design import Design

_FEWEST = 20
_CHANCE = 1e-3  # of a false alarm, for each series and test
_DOUBTS, _DOUBTS_OF_MEANS = 3.1, 3.5  # standard errors of a correlation, which give about that chance
_LARGE, _MERGED = 0.25, 4


class Pattern(NamedTuple):
    """What the residuals of one series show beyond doubt."""

    series: str
    correlation: float | None  # at lag 1
    width: int  # of the means that show it
    unevenness: float | None  # the ratio of their SDs in two parts
    outlier: float | None  # the largest, in SDs of the others


def _autocorrelation(parts: list[Array]) -> tuple[float | None, int]:
    """Between neighbours, or else between neighbouring means of so many, if it is large and beyond doubt.

    A faint but slow error shows only in such means, and still spoils the standard errors.
    """
    width = 1
    while sum(map(len, parts)) >= _FEWEST:
        products, squares = np.concatenate([e[1:] * e[:-1] for e in parts]), sum(e @ e for e in parts)
        doubt = np.sqrt(products @ products) * (_DOUBTS if width == 1 else _DOUBTS_OF_MEANS)
        if products.sum() > max(_LARGE * squares, doubt):
            return float(products.sum() / squares), width
        parts = [e[: len(e) - len(e) % _MERGED].reshape(-1, _MERGED).mean(axis=1) for e in parts]
        width *= _MERGED
    return None, 1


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


def _outlier(residuals: Array, spent: float) -> float | None:
    """By Bonferroni's bound, where the fit took the share `spent` of their freedom."""
    squares, freedom = residuals**2, max(len(residuals) * (1 - spent) - 1, 1.0)
    size = np.sqrt(squares.max() * freedom / max(squares.sum() - squares.max(), 1e-300))
    return float(size) if 2 * len(residuals) * stdtr(freedom, -size) < _CHANCE else None


def find_patterns(design: Design, residuals: Array, fitted: Array, used: Mask, least: Array) -> list[Pattern]:
    """`residuals` should be alike and independent. Below each group's variance `least` they are rounding."""
    patterns, spent = [], 1 - design.freedom / len(design.times)
    for name in design.series:
        blocks = [b.rows.start + np.flatnonzero(used[b.rows]) for b in design.blocks if b.name == name]
        own = residuals[rows := np.concatenate(blocks)]
        if len(rows) < _FEWEST or not np.mean(own**2) > least[design.group_of[name]]:
            continue
        merged = []  # tied times have no order, so each counts as its mean
        for block in filter(len, blocks):
            _, firsts, counts = np.unique(design.times[block], return_index=True, return_counts=True)
            merged.append(np.add.reduceat(residuals[block], firsts) / np.sqrt(counts))
        uneven = _unevenness(own, design.times[rows]) or _unevenness(own, np.abs(fitted[rows]))
        patterns.append(Pattern(name, *_autocorrelation(merged), uneven, _outlier(own, spent)))
    return patterns
