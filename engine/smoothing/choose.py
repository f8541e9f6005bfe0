"""Choose one job for each data set, among several starts or several λ."""

import numpy as np

from data2ld.engine.base.arrays import Array, Mask
from data2ld.engine.inference.identify import find_blind_spots, pinned
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.smoothing.family import Family, Jobs


def near_least(candidates: Jobs, score: Array, margin: float) -> Mask:
    """Whether each score is within `margin` of the least of its data set."""
    score, least = np.where(np.isnan(score), np.inf, score), np.full(candidates.source.max() + 1, np.inf)
    np.minimum.at(least, candidates.source, score)
    return np.asarray(score <= least[candidates.source] + margin)


def best_of(candidates: Jobs, score: Array, margin: float) -> Jobs:
    """For each data set, the first candidate that is near the least score. All their work counts."""
    good = np.flatnonzero(near_least(candidates, score, margin))
    best = candidates[good[np.unique(candidates.source[good], return_index=True)[1]]]
    best.work = np.bincount(candidates.source, candidates.work)[best.source].astype(np.float64)
    return best


def by_gcv(family: Family, candidates: Jobs) -> Jobs:
    """A candidate whose search converged goes before any other.

    A direction that changes nothing is held, or rounding would decide how much freedom it takes.
    """
    own, theta = candidates[np.arange(len(candidates))], np.arange(candidates.theta.shape[1])
    scales = family.sample.scale[own.source]
    blind = find_blind_spots(
        family.sample, own.source, own.precision, own.theta, scales, own.information, theta
    )
    own.held |= pinned(blind, own.held.shape)
    score = np.log(family.assess(own).gcv(own.precision, len(family.design.times)))
    return best_of(candidates, score + 1e4 * (candidates.state != CONVERGED), 0.0)
