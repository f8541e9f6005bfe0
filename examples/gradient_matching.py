"""An estimator of your own: two-stage gradient matching (Varah 1982).

First smooth each state, with no thought of the equations. Then choose the parameters that best explain the
smooth's highest derivative. It needs every state observed. Its standard errors come from a bootstrap.

    data2ld fit head-impact.csv head-impact.toml --method gradient_matching:GradientMatching
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BSpline
from scipy.optimize import least_squares

from data2ld.engine import Estimate, Problem

Array = NDArray[np.float64]


@dataclass(frozen=True)
class GradientMatching:
    knots: int = 6  # equally spaced, besides those at jumps
    resamples: int = 20

    def fit(self, problem: Problem, rng: np.random.Generator) -> Estimate:
        [experiment] = problem.experiments
        if hidden := set(problem.orders) - set(experiment.series):
            raise ValueError(f"gradient matching needs data for {', '.join(sorted(hidden))}")
        first = max(series.times[0] for series in experiment.series.values())
        last = min(series.times[-1] for series in experiment.series.values())
        grid = np.linspace(first, last, 401)[1::2]
        taper = np.sqrt(np.sin(np.pi * (grid - first) / (last - first)))  # a smooth is worst at its ends
        smoothers = {state: self._smoother(problem, state, grid) for state in problem.orders}
        data = {state: experiment.series[state].values for state in problem.orders}

        def match(values: dict[str, Array], start: Array) -> tuple[Array, bool]:
            smooth = {key: to_grid @ values[s] for s in values for key, to_grid in smoothers[s][1].items()}

            def mismatch(theta: Array) -> Array:
                implied = problem.derivatives(dict(zip(problem.parameters, theta, strict=True)), grid, smooth)
                slopes = {state: smooth[state + "'" * order] for state, order in problem.orders.items()}
                return np.concatenate([taper * (implied[s] - x) / x.std() for s, x in slopes.items()])

            bounds = np.transpose(list(problem.bounds.values()))
            found = least_squares(mismatch, start, bounds=bounds, x_scale=list(problem.scale.values()))
            return found.x, found.success

        def resample(state: str) -> Array:
            hat = smoothers[state][0]
            residuals = (data[state] - hat @ data[state]) / np.sqrt(1 - np.trace(hat) / len(hat))
            return hat @ data[state] + rng.choice(residuals, len(residuals))

        theta, converged = match(data, np.array(list(problem.start.values())))
        again = [match({state: resample(state) for state in data}, theta)[0] for _ in range(self.resamples)]
        return Estimate(
            dict(zip(problem.parameters, theta, strict=True)),
            stderr=dict(zip(problem.parameters, np.std(again, axis=0, ddof=1), strict=True)),
            converged=converged,
        )

    def _smoother(self, problem: Problem, state: str, grid: Array) -> tuple[Array, dict[str, Array]]:
        """The matrices from a state's data to its fitted values, and to each derivative on the grid."""
        times, order = problem.experiments[0].series[state].times, problem.orders[state]
        jumps = [t for t in problem.jumps() if times[0] < t < times[-1]]
        breaks = np.sort([*np.linspace(times[0], times[-1], self.knots + 2), *jumps * 3])
        knots = np.pad(breaks, order + 2, mode="edge")
        basis = BSpline(knots, np.eye(len(knots) - order - 3), order + 2)
        solver = np.linalg.pinv(basis(times))
        return basis(times) @ solver, {state + "'" * k: basis(grid, k) @ solver for k in range(order + 1)}
