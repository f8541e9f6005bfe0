"""The likelihood around one fit, as profiles and the bootstrap need it, whatever its noise."""

from typing import Protocol

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.inference.covariance import LEAST_FREEDOM
from data2ld.engine.inference.fits import Fits
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.likelihood.joint import joint
from data2ld.engine.likelihood.objective import Objective
from data2ld.engine.problem.sample import Sample

_REFIT = {"tolerance": 1e-3, "evaluations": 500}


class Fitted(Protocol):
    """A point holds the unknowns, and then whatever levels of the noise are not concentrated out."""

    point: Array
    lower: Array
    upper: Array
    scale: Array

    def deviance(self, points: Array) -> tuple[Array, Array, Array]:
        """−2 log L up to a constant, with its gradients and its expected Hessians."""

    def gap(self) -> float:
        """How far the deviance falls from the fit to the nearest optimum."""

    def height(self, t: Array, freedom: Array) -> Array:
        """The root of the rise in deviance that corresponds to Student's t."""

    def student(self, height: Array, freedom: Array) -> Array:
        """The inverse of `height`."""

    def refit(self, rng: np.random.Generator, count: int) -> Array:
        """The optima of new data sets that are drawn from the fit. NaN where the search does not converge."""


class FittedSquares:
    """The deviance is Σ ν log RSS over the groups, each with its degrees of freedom ν.

    Its optimum is where the fit's weights settle. For one group, a rise of ν log(1 + t²/ν) is exactly one of
    t²s² in the RSS, which is the cut of Bates & Watts.
    """

    def __init__(self, fits: Fits) -> None:
        sample, unknowns = fits.sample, fits.sample.design.unknowns
        self._fits, self._objective = fits, Objective(sample)
        self._freedom = np.maximum(fits.errors.group_freedom[0], LEAST_FREEDOM)
        self.point, self.scale = joint(fits).points[0], sample.scales(sample.rows)[0]
        self.lower, self.upper = unknowns.lower, unknowns.upper

    def deviance(self, points: Array) -> tuple[Array, Array, Array]:
        groups = self._objective.evaluate(np.zeros(len(points), np.int64), points).groups
        squares = groups.value + self._freedom * self._fits.sample.least[0]
        weights = 2 * self._freedom / squares
        return (
            (self._freedom * np.log(squares)).sum(axis=1),
            (weights[:, :, None] * groups.gradient).sum(axis=1),
            (weights[:, :, None, None] * groups.information.dense()).sum(axis=1),
        )

    def gap(self) -> float:
        fits, precision = self._fits, self._fits.errors.precision()
        here = self._objective.evaluate(fits.sample.rows, self.point[None], precision)
        return float((here.rss - self._objective.resume(here, **_REFIT).rss)[0] / fits.errors.variance[0, 0])

    def height(self, t: Array, freedom: Array) -> Array:
        return np.asarray(np.sqrt(freedom * np.log1p(t**2 / freedom)))

    def student(self, height: Array, freedom: Array) -> Array:
        return np.asarray(np.sqrt(freedom * np.expm1(height**2 / freedom)))

    def refit(self, rng: np.random.Generator, count: int) -> Array:
        fits, design = self._fits, self._fits.sample.design
        sd = np.sqrt(fits.errors.variance[0, design.group] / design.weights)
        values = self._objective.propagator.values(self.point) + sd * rng.standard_normal((count, len(sd)))
        objective = Objective(sample := Sample(design, values, fits.sample.level))
        start, precision = np.tile(self.point, (count, 1)), fits.errors.precision().repeat(count, axis=0)
        objective.settle(optima := objective.minimise(sample.rows, start, precision, **_REFIT), **_REFIT)
        return np.where((optima.state == CONVERGED)[:, None], optima.points, np.nan)


def fitted_likelihood(fits: Fits) -> Fitted:
    return FittedSquares(fits)
