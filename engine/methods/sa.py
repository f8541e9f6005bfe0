"""Simulated annealing: a random walk on the exact solution's sum of squares, which keeps its best point.

The default energy is Σ (n/2) log RSS over the noise groups, the negative log likelihood, so that a
temperature means the same in any units: at 1 the walk samples the likelihood. It cools geometrically.
"""

from typing import Annotated, Literal

import numpy as np

from data2ld.engine.inference.fits import Fits
from data2ld.engine.kernels.anneal import BEST, CURRENT, Walk, anneal
from data2ld.engine.kernels.lanes import Array
from data2ld.engine.kernels.trust_region import NOT_FINITE
from data2ld.engine.language.tables import AnyCase
from data2ld.engine.methods._method import Count, Method, Positive, Seeds, Stderr
from data2ld.engine.problem.sample import Sample
from data2ld.engine.shooting.course import needs_levels
from data2ld.engine.shooting.shooter import (
    at_observations,
    least_squares,
    targets,
    unknown_bounds,
    unknown_scales,
)
from data2ld.engine.shooting.solution import exact_errors, exact_fits

_STAGES = 20  # after each, a walk that is far above its best point returns to it
_REACH = 3.0  # a stage keeps this near the best point, in each unknown's size, lest it drift off on a plateau
_CHUNK = 2**20  # random numbers drawn at once
_NEAR = 0.5  # standard errors from a minimum, within which a fit is ok


class SA(Method):
    """`schedule` is "adaptive", or "paper": Boltzmann cooling of the sum of squares, with logistic acceptance.

    `temperature` is the first: by default 100 for the paper's schedule, and else N/20. `iterations` is by
    default 32 times the cube of the number of unknowns, and at least 3,000. `stderr` is "model" or "sandwich".
    """

    name = "sa"
    iterations: Count | None = None
    schedule: Annotated[Literal["adaptive", "paper"], AnyCase] = "adaptive"
    temperature: Positive | None = None
    stderr: Stderr = "model"

    def _brief(self) -> "SA":
        return SA(iterations=2)

    def _temperatures(self, steps: Array, iterations: int, sample: Sample, size: int) -> Array:
        if self.schedule == "paper":
            return np.asarray((self.temperature or 100.0) / np.log(steps + np.e))
        first = self.temperature or len(sample.design.times) / 20
        return np.asarray(first * (min(0.003 / size, first) / first) ** (steps / iterations) ** 2)

    def _fit(self, sample: Sample, seeds: Seeds) -> Fits:
        design, precision, level = sample.design, sample.precision, 2 * needs_levels(sample.design)
        first, _ = least_squares(sample, sample.rows, sample.start, precision, level=level)
        unknowns, size = first.theta, first.theta.shape[1]
        iterations = self.iterations or min(max(32 * size**3, 3000), 10**6)
        for row in np.flatnonzero(first.state != NOT_FINITE) if size else ():
            scale = np.maximum(np.abs(unknowns[row]), first.scale[row])
            walk = Walk(
                np.tile(unknowns[row], (3, 1)),
                np.full(2, np.inf),
                np.diag(0.3 * scale)[None],
                *unknown_bounds(design),
                design.counts,
                np.zeros(len(design.counts)),
                sample.least[row] * design.counts,
                self.schedule == "paper",
            )
            self._anneal(sample, row, level, walk, iterations, np.random.default_rng(seeds[row]))
            unknowns[row] = walk.points[BEST]
        last, sums = least_squares(sample, sample.rows, unknowns, precision, level=level)
        if precision.shape[1] > 1:
            precision = exact_errors(sample, sample.rows, precision, sums).precision()
            last, sums = least_squares(sample, sample.rows, unknowns, precision, level=level)
        fits = exact_fits(sample, unknowns, np.full(len(seeds), level), precision, sums, np.ones(len(seeds)))
        fits.judge(np.where(last.state == NOT_FINITE, NOT_FINITE, 0))
        fits.reject(
            last.remaining > _NEAR**2,
            "The best point is not a minimum. Give more iterations, or start values.",
        )
        fits.diagnostics["iterations"] = np.full(len(seeds), iterations)
        return fits

    def _anneal(
        self, sample: Sample, row: int, level: int, walk: Walk, iterations: int, rng: np.random.Generator
    ) -> None:
        design, size = sample.design, len(walk.lower)
        tables, rows = at_observations(design, level).tables, np.array([row])
        aims, scale = targets(sample, rows, sample.precision[rows]), unknown_scales(sample, rows)[0]
        aims = aims._replace(budget=aims.budget / 20)  # a walk makes far more trials than a search
        lower, upper = unknown_bounds(design)
        anneal(*tables, aims, walk, np.ones(1), np.zeros((1, size)), np.zeros(1))  # measures the start
        stage = max(min(iterations // _STAGES, _CHUNK // size), 1)
        for done in range(0, iterations, stage):
            steps = np.arange(done, min(done + stage, iterations), dtype=np.float64)
            temperatures, best = self._temperatures(steps, iterations, sample, size), walk.points[BEST]
            reach = _REACH * np.maximum(np.abs(best), scale)
            walk.lower[:], walk.upper[:] = np.maximum(best - reach, lower), np.minimum(best + reach, upper)
            strayed = not ((walk.lower <= walk.points[CURRENT]) & (walk.points[CURRENT] <= walk.upper)).all()
            if strayed or (
                not walk.paper and walk.energy[CURRENT] > walk.energy[BEST] + size * temperatures[0]
            ):
                walk.points[CURRENT], walk.energy[CURRENT] = best, walk.energy[BEST]
            anneal(
                *tables,
                aims,
                walk,
                temperatures,
                rng.standard_normal((len(steps), size)),
                rng.random(len(steps)),
            )
