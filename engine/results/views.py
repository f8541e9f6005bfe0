"""The curves, tables and surfaces of one fit, each computed when it is asked for."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.inference.covariance import student
from data2ld.engine.inference.fits import Fits, Solution
from data2ld.engine.inference.residuals import residual_warnings
from data2ld.engine.language import expression as ex
from data2ld.engine.language.explicit import spell
from data2ld.engine.language.system import Linear
from data2ld.engine.problem.design import component
from data2ld.engine.problem.timeline import impulse_times, jumps, shapes
from data2ld.engine.propagate.propagator import Request, propagator
from data2ld.engine.smoothing.family import Family
from data2ld.engine.smoothing.rows import impulse_at
from data2ld.engine.smoothing.solution import SmoothSolutions

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_quietly = np.errstate(all="ignore")


class Views:
    def __init__(self, fits: Fits) -> None:
        self._fits, self._design, self._failed = fits, fits.sample.design, fits.verdicts.failed[0]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_solution"}

    @cached_property
    def _solution(self) -> Solution:
        if self._failed:
            raise InputError(f"The fit failed, so it has no curve: {self._fits.verdicts.messages[0]}")
        solution = self._fits.solutions.solution(0)
        if self._fits.robust:
            solution.sandwich()
        return solution

    def _curve(self, run: int, form: Linear, times: Array) -> tuple[Array, Array]:
        """Values and variances. A value that the data cannot determine has an infinite variance."""
        design, spot = self._design, self._fits.blind.get(0)
        values = self._solution.values(run, form, times)
        variances = self._solution.variances(run, form, times)
        if spot and len(spot.point) == design.unknowns.size:
            gradients = propagator(design, [Request(run, form, times)]).linearise(spot.point).jacobian
            variances[spot.hides(gradients, design.unknowns.columns[run])] = np.inf
        return values, np.maximum(variances, 0.0)

    @cached_property
    def _fitted(self) -> Array:
        design = self._design
        return np.concatenate(
            [self._solution.values(k, design.forms[s], design.times[own]) for k, s, own in design.blocks]
        )

    @_quietly
    def warnings(self) -> list[str]:
        design, fits, found = self._design, self._fits, []
        if design.system.initial and design.system.initial_time is None:
            starts = sorted({run.initial_time + design.origin for run in design.runs})
            fix = "If they hold at another time, give t under [initial]."
            if len(starts) > 1:
                span = f"{starts[0]:.12g} to {starts[-1]:.12g}"
                found.append(
                    f"The initial values were put at each experiment's first time, from {span}. {fix}"
                )
            elif any(run.initial_time < run.times[0] for run in design.runs):
                found.append(
                    f"The initial values were put at {starts[0]:.12g}, a row with no observation. {fix}"
                )
        early = impulse_times(design)
        if len(early := early[early < min(run.start for run in design.runs)]):
            found.append(
                f"The impulse at {early[0] + design.origin:g} comes before the data, so it has no effect. "
                "Start earlier, with t under [initial]."
            )
        if not self._failed:
            found += residual_warnings(design, design.values, self._fitted, fits.sample.least[0], fits.robust)
        return found

    @_quietly
    def initial(self) -> dict[str, tuple[float, float]]:
        design, found = self._design, {}
        for k, run in enumerate(() if self._failed else design.runs):
            label = f" in {design.data.experiments[k].label}" if len(design.runs) > 1 else ""
            for key in design.free:
                before = component(*key)._replace(
                    forcing=ex.negate(impulse_at(design, *key, run.initial_time))
                )
                value, variance = self._curve(k, before, np.array([run.initial_time]))
                found[f"{spell(key)}({run.initial_time + design.origin:.12g}){label}"] = (
                    value.item(),
                    math.sqrt(variance.item()),
                )
        return found

    def _run(self, experiment: str | None) -> int:
        labels = [run.label for run in self._design.data.experiments]
        if experiment is None and len(labels) > 1:
            raise InputError(
                f"There are {len(labels)} experiments. Name one, as in experiment={labels[0]!r}."
            )
        if experiment is not None and str(experiment) not in labels:
            raise InputError(
                f"There is no experiment {experiment!r}. {suggest(str(experiment), filter(None, labels))}"
            )
        return 0 if experiment is None else labels.index(str(experiment))

    def _times(self, times: ArrayLike | None, run: int, span: tuple[float, float]) -> tuple[Array, Array]:
        """On the user's axis and on ours. By default a grid that is fine enough to draw, with every jump."""
        design = self._design
        if times is None:
            count = int(np.clip(6 * (span[1] - span[0]) / self._fits.sample.tau[0], 400, 5000))
            inner = jumps(design, run)
            inner = inner[(inner > span[0]) & (inner <= span[1])][:500]
            own = np.union1d(np.linspace(*span, count + 1), [inner, inner - 1e-7 * (span[1] - span[0])])
            return own + design.origin, own
        given = design.data.axis.to_numbers(times)
        if given.ndim != 1 or not len(given) or not np.isfinite(given).all():
            raise InputError("times: give a list of one or more finite times.")
        return given, design.local(given)

    def _dataset(
        self, dimension: str, names: list[str], times: Array, variables: Mapping[str, Array], level: float
    ) -> "xr.Dataset":
        import xarray as xr

        axis = self._design.data.axis
        about = {key: value for key, value in (("origin", axis.origin), ("unit", axis.unit)) if value}
        return xr.Dataset(
            {key: ((dimension, "time"), values) for key, values in variables.items()},
            {dimension: names, "time": ("time", times, about)},
            {"level": level},
        )

    @_quietly
    def predict(self, times: ArrayLike | None, level: float, experiment: str | None) -> "xr.Dataset":
        design, fits, run = self._design, self._fits, self._run(experiment)
        shown, own = self._times(times, run, (design.runs[run].start, design.runs[run].end))
        curves = [self._curve(run, form, own) for form in design.forms.values()]
        curve, variance = np.array(curves).swapaxes(0, 1)
        noise = np.full((len(curve), 1), np.nan)
        for k, name in enumerate(design.forms):
            if weights := [design.weights[block.rows] for block in design.blocks if block.name == name]:
                noise[k] = fits.errors.variance[0, design.group_of[name]] * np.mean(
                    1 / np.concatenate(weights)
                )
        half, wide = (fits.band_quantile(level) * np.sqrt(x) for x in (variance, variance + noise))
        bands = {
            "lower": curve - half,
            "upper": curve + half,
            "prediction_lower": curve - wide,
            "prediction_upper": curve + wide,
        }
        return self._dataset("state", list(design.forms), shown, {"curve": curve, **bands}, level)

    @_quietly
    def functions(self, times: ArrayLike | None, level: float) -> "xr.Dataset":
        design, fits = self._design, self._fits
        shown, own = self._times(times, 0, design.span)
        curve, half = np.zeros((2, len(design.functions), len(own)))
        for k, (name, function) in enumerate(design.functions.items()):
            part = slice(first := design.index[f"{name}[0]"], first + function.size)
            basis = shapes(design, function, own)
            curve[k] = basis @ fits.estimates()[0, part]
            variance = (basis @ fits.covariance[0, part, part] * basis).sum(axis=1)
            half[k] = fits.band_quantile(level) * np.sqrt(variance)
            if 0 in fits.blind:
                half[k, fits.blind[0].hides(basis, fits.blind[0].theta[part])] = np.inf
        bands = {"curve": curve, "lower": curve - half, "upper": curve + half}
        return self._dataset("function", list(design.functions), shown, bands, level)

    @_quietly
    def residuals(self) -> "pd.DataFrame":
        import pandas as pd

        design, experiments = self._design, self._design.data.experiments
        counts = [rows.stop - rows.start for _, _, rows in design.blocks]
        columns = {
            "experiment": np.repeat([experiments[block.run].label for block in design.blocks], counts),
            "series": np.repeat([block.name for block in design.blocks], counts),
            "time": np.concatenate([experiments[run].series[name].times for run, name, _ in design.blocks]),
        }
        return pd.DataFrame(
            columns
            | {"value": design.values, "fitted": self._fitted, "residual": design.values - self._fitted}
        )

    @_quietly
    def path(self) -> "xr.Dataset | None":
        import xarray as xr

        solutions = self._fits.solutions
        if self._failed or not isinstance(solutions, SmoothSolutions) or (rungs := solutions.rungs()) is None:
            return None
        assessed = solutions.family.assess(rungs)
        found, gamma = assessed.errors, rungs.gamma[:, 0]
        stderr = np.where(self._fits.undetermined, np.inf, np.sqrt(found.covariance.diagonal()))
        half = student(found.effective, self._fits.sample.level) * stderr
        both = {
            "estimate": rungs.theta,
            "stderr": stderr,
            "lower": rungs.theta - half,
            "upper": rungs.theta + half,
        }
        count = len(self._design.times)
        each = {
            "rss": assessed.squares.sum(axis=1),
            "df": count - found.freedom,
            "gcv": assessed.gcv(rungs.precision, count),
        }
        return xr.Dataset(
            {key: (("gamma", "parameter"), x) for key, x in both.items()}
            | {key: ("gamma", x) for key, x in each.items()},
            {"gamma": gamma, "rho": ("gamma", expit(gamma)), "parameter": list(self._design.parameters)},
        )

    @_quietly
    def surface(self, grid: Mapping[str, ArrayLike], rho: float) -> "xr.DataArray":
        import xarray as xr

        design, fits = self._design, self._fits
        for name in grid:
            if name not in design.index:
                raise InputError(f"The model has no free parameter {name!r}. {suggest(name, design.index)}")
        if not 0 < rho < 1:
            raise InputError(f"rho is {rho!r}. Give a number between 0 and 1.")
        axes = {name: np.atleast_1d(np.asarray(values, dtype=np.float64)) for name, values in grid.items()}
        points = np.meshgrid(*axes.values(), indexing="ij")
        shape = tuple(map(len, axes.values()))
        theta = np.tile(fits.estimates()[0], (math.prod(shape), 1))
        for name, values in zip(axes, points, strict=True):
            theta[:, design.index[name]] = values.ravel()
        family = Family(fits.sample)
        jobs = family.jobs(np.zeros(len(theta), np.int64), theta)
        jobs.gamma[:], jobs.precision[:] = logit(rho), fits.errors.variance[0, 0] / fits.errors.variance[0]
        if isinstance(fits.solutions, SmoothSolutions):
            jobs.halvings[:] = fits.solutions.jobs.halvings[0]
        family.minimise(jobs, 0.0, 1)
        return xr.DataArray(jobs.rss.reshape(shape), axes, list(axes), "H", {"rho": rho})
