"""Nonlinear least squares: a trust-region fit of the exact solution, from one start."""

from typing import Any

import numpy as np

from data2ld.engine.inference.covariance import distance
from data2ld.engine.inference.fits import UNSETTLED_NOISE, Fits
from data2ld.engine.kernels.trust_region import CONVERGED
from data2ld.engine.likelihood.solution import exact_errors, exact_fits
from data2ld.engine.methods.method import Count, Method, Positive, Seeds, Stderr
from data2ld.engine.problem.sample import Sample
from data2ld.engine.propagate.course import needs_levels
from data2ld.engine.propagate.shooter import least_squares

_ROUNDS = 60
_FINEST = 5


class NLS(Method):
    """`tolerance` is in standard errors. `iterations` limits the solutions of the equations in one search.

    `stderr` is "model" or "sandwich".
    """

    name = "nls"
    tolerance: Positive = 1e-5
    iterations: Count = 500
    stderr: Stderr = "model"

    def _fit(self, sample: Sample, seeds: Seeds) -> Fits:
        """After the first search, search again while the noise levels or a finer course move the optimum."""
        limits: dict[str, Any] = {"tolerance": self.tolerance, "most_evaluations": self.iterations}
        precision, levels = sample.precision.copy(), np.zeros(len(sample.rows), np.int64)
        found, sums = least_squares(sample, sample.rows, sample.start, precision, **limits)
        unknowns, state, work = found.theta, found.state, found.evaluations.astype(np.float64)
        coarse = np.full(len(levels), needs_levels(sample.design))
        rows = np.flatnonzero((state == CONVERGED) & (coarse | (precision.shape[1] > 1)))
        for _ in range(_ROUNDS):
            if not len(rows):
                break
            noise = exact_errors(sample, rows, precision[rows], sums[rows])
            wanted, moving = noise.precision(), noise.unbalanced(precision[rows])
            precision[rows[moving]] = wanted[moving]
            rows, finer = rows[moving | coarse[rows]], ~moving[moving | coarse[rows]]
            levels[rows[finer]] += 1
            for level in np.unique(levels[rows]).tolist():
                own = rows[among := levels[rows] == level]
                found, sums[own] = least_squares(
                    sample, own, unknowns[own], precision[own], level=level, **limits
                )
                variance = sample.variance(own, precision[own], found.normal[:, 0, 0])
                moved = distance(found.theta - unknowns[own], found.normal[:, 1:, 1:], variance)
                coarse[own] &= ~finer[among] | (moved > max(1e-3, 10 * self.tolerance))
                unknowns[own], state[own] = found.theta, found.state
                work[own] += found.evaluations
            rows = rows[(state[rows] == CONVERGED) & (levels[rows] < _FINEST)]
        fits = exact_fits(sample, unknowns, levels, precision, sums, work)
        fits.judge(state)
        fits.reject(
            coarse, "The coefficients change too fast to be followed. Try other start values, or bounds."
        )
        fits.reject(rows, UNSETTLED_NOISE)
        fits.diagnostics["evaluations"] = work.astype(np.int64)
        return fits
