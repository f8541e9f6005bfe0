"""Fits of the exact solution: their noise levels, standard errors and curves."""

from dataclasses import dataclass

import numpy as np

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.inference.covariance import Errors, errors, robust_variances
from data2ld.engine.inference.doubts import report_blind_spots
from data2ld.engine.inference.fits import Fits
from data2ld.engine.inference.identify import find_blind_spots, pinned
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.sample import Sample
from data2ld.engine.propagate.course import Request
from data2ld.engine.propagate.shooter import Shooter, at_observations, state_curves, unknown_scales


@dataclass
class ExactSolutions:
    sample: Sample
    unknowns: Array  # (B, U)
    levels: Indices
    precision: Array
    errors: Errors

    def curves(self) -> Array:
        design = self.sample.design
        curves = np.empty((len(self.levels), len(design.states), sum(len(run.times) for run in design.runs)))
        for level in np.unique(self.levels).tolist():
            curves[self.levels == level] = state_curves(design, self.unknowns[self.levels == level], level)
        return curves

    def solution(self, row: int) -> "ExactSolution":
        return ExactSolution(self, row)


class ExactSolution:
    def __init__(self, every: ExactSolutions, row: int) -> None:
        self._every, self._row, self._design = every, row, every.sample.design
        self._unknowns, self._level = every.unknowns[row], int(every.levels[row])
        self._covariance = every.errors.covariance[row]

    def _shooter(self, run: int, form: Linear, times: Array) -> Shooter:
        return Shooter(self._design, [Request(run, form, times)], self._level)

    def values(self, run: int, form: Linear, times: Array) -> Array:
        return np.asarray(self._shooter(run, form, times).values(self._unknowns[None])[0])

    def variances(self, run: int, form: Linear, times: Array) -> Array:
        gradients = self._shooter(run, form, times).linearise(self._unknowns)[1]
        return np.asarray((gradients @ self._covariance * gradients).sum(axis=1))

    def sandwich(self) -> Array:
        every, design, count = self._every, self._design, len(self._design.parameters)
        fitted, jacobian = at_observations(design, self._level).linearise(self._unknowns)
        roots = np.sqrt(design.weights * every.precision[self._row, design.group])
        jacobian = jacobian * roots[:, None]
        pull = jacobian @ every.errors.gain[self._row]
        pooled = (every.errors.variance * every.precision)[self._row, design.group]
        residuals = (every.sample.values[self._row] - fitted) * roots
        noise = robust_variances(residuals, (pull * jacobian).sum(axis=1), pooled)
        self._covariance = pull.T @ (pull * noise[:, None])
        return self._covariance[:count, :count]


def exact_errors(
    sample: Sample, rows: Indices, precision: Array, sums: Array, held: Mask | None = None
) -> Errors:
    """From each group's normal matrix."""
    filling = sums[:, :, 1:, 1:] * precision[:, :, None, None]
    information = filling.sum(axis=1)
    return errors(
        sample, rows, precision, information=information, filling=filling, squares=sums[:, :, 0, 0], held=held
    )


def exact_fits(
    sample: Sample, unknowns: Array, levels: Indices, precision: Array, sums: Array, work: Array
) -> Fits:
    """The linearised inference at `unknowns`, where `sums` are the groups' normal matrices."""
    count = len(sample.design.parameters)
    information = (sums[:, :, 1:, 1:] * precision[:, :, None, None]).sum(axis=1)
    blind = find_blind_spots(sample, precision, unknowns, unknown_scales(sample, sample.rows), information)
    found = exact_errors(sample, sample.rows, precision, sums, pinned(blind, unknowns.shape))
    solutions = ExactSolutions(sample, unknowns, levels, precision, found)
    fits = Fits(sample, solutions, unknowns[:, :count], found, sums[:, :, 0, 0], work)
    report_blind_spots(fits, blind)
    return fits
