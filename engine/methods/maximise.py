"""Fit under other noise than that of least squares: from the least-squares optima, to the likelihood's.

Least squares hardly sees small values, and is dragged by outliers. Where the noise makes that matter and
the first maximum leaves doubt, the method searches again with weights that are read off the data.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.base.errors import InputError
from data2ld.engine.base.status import FAILED
from data2ld.engine.inference.fits import Fits
from data2ld.engine.inference.verdicts import Verdicts
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.likelihood.general import Likelihood, Maxima
from data2ld.engine.likelihood.noisy import NoisySolutions, noisy_fits
from data2ld.engine.noise.objections import objections
from data2ld.engine.noise.start import first_weights
from data2ld.engine.problem.dimensions import is_hard
from data2ld.engine.problem.sample import Sample
from data2ld.engine.propagate.propagator import at_observations

_EQUAL = 0.02  # of the deviance: the earlier of two such maxima is kept
_FINEST = 2e-4  # standard errors. Scoring converges linearly, so that further digits are dear
_PATTERN = 3.0  # standard errors of the innovations' correlation, which show a misfit


class Starts(NamedTuple):
    """One or more for each data set, the preferred first."""

    source: Indices
    points: Array
    levels: Array | None = None  # of the noise; by default from the residuals


class Route(NamedTuple):
    """How a method gets to the maximum. `squares` takes the data sets' rows in the whole sample too."""

    squares: Callable[[Sample, Indices], Starts]
    climb: Callable[[Likelihood, Starts], Maxima]


def by_scoring(
    likelihood: Likelihood, starts: Starts, tolerance: float = 0.0, evaluations: int = 500
) -> Maxima:
    return likelihood.minimise(*starts, tolerance=max(tolerance, _FINEST), evaluations=evaluations)


def _best(likelihood: Likelihood, maxima: Maxima) -> Maxima:
    """For each data set, in order."""
    least, deviance = np.full(maxima.source.max() + 1, np.inf), -2 * likelihood.loglik(maxima)
    np.minimum.at(least, maxima.source, deviance)
    worse = deviance > least[maxima.source] + _EQUAL
    order = np.lexsort((maxima.state != CONVERGED, worse, maxima.source))
    return maxima[order[np.unique(maxima.source[order], return_index=True)[1]]]


def _doubtful(likelihood: Likelihood, best: Maxima) -> Mask:
    design = likelihood.design
    if all(group.kind.scale == "absolute" and not group.kind.df for group in likelihood.noise.groups):
        return np.zeros(len(best), bool)
    if design.keep("hard", lambda: is_hard(design)):
        return np.ones(len(best), bool)
    signs = np.sign(likelihood.standardised(best.source, best.points, best.levels))
    if likelihood.sample.sides is not None:
        signs *= likelihood.sample.sides == 0
    doubtful = (signs[:, 1:] * signs[:, :-1]).sum(axis=1) > _PATTERN * np.sqrt(signs.shape[1])
    doubtful[list(likelihood.blind_spots(best))] = True
    return np.asarray(doubtful | (best.state != CONVERGED))


def _reweighted(likelihood: Likelihood, row: int) -> Sample:
    sample, design = likelihood.sample, copy.copy(likelihood.design)
    design.weights = design.weights * first_weights(likelihood.noise, sample.values[row])
    return Sample(design, sample.values[row, None], sample.level)


def _objections(likelihood: Likelihood, best: Maxima) -> dict[int, str]:
    mean = at_observations(likelihood.design).values(best.points)
    return objections(likelihood.noise, likelihood.sample.values, likelihood.sample.sides, mean)


def maximise(sample: Sample, route: Route, starts: Starts | None = None) -> Fits:
    """`starts` are the route's for this sample, if they are known."""
    likelihood, verdicts = Likelihood(sample), Verdicts(len(sample.rows))
    maxima = route.climb(likelihood, starts or route.squares(sample, sample.rows))
    best = _best(likelihood, maxima)
    hopeless = objections(likelihood.noise, sample.values, sample.sides, None)
    rows = [row for row in np.flatnonzero(_doubtful(likelihood, best)).tolist() if row not in hopeless]
    if rows and sample.design.parameters:
        further = [route.squares(_reweighted(likelihood, row), np.array([row])).points for row in rows]
        source = np.repeat(rows, [len(points) for points in further])
        maxima = maxima.followed_by(route.climb(likelihood, Starts(source, np.vstack(further))))
        best = _best(likelihood, maxima)
    if likelihood.noise.process and len(spiked := best[likelihood.unearned(best) > 0]):
        for driven in range(len(likelihood.noise.choice.process)):
            levels = likelihood.first_levels(spiked.source, spiked.points, driven)
            maxima = maxima.followed_by(route.climb(likelihood, Starts(spiked.source, spiked.points, levels)))
        best = _best(likelihood, maxima)
    for row, text in _objections(likelihood, best).items():
        verdicts.reject([row], text, FAILED)
    verdicts.judge(best.state)
    work = np.bincount(maxima.source, maxima.evaluations).astype(np.float64)
    return noisy_fits(likelihood, best, verdicts, work, {"evaluations": work.astype(np.int64)})


def refuse_impossible(fits: Fits) -> None:
    """For a single fit, values that its noise cannot have given are bad input. In a batch the fit fails."""
    if isinstance(solutions := fits.solutions, NoisySolutions) and fits.verdicts.failed[0]:
        for text in _objections(solutions.likelihood, solutions.maxima).values():
            raise InputError(text)
