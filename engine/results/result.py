"""The result of one fit, whatever its method."""

import math
from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from data2ld.engine.base.errors import InputError
from data2ld.engine.base.status import Status
from data2ld.engine.data.observations import Observations
from data2ld.engine.inference.fits import Fits
from data2ld.engine.language.model import Model
from data2ld.engine.results.display import as_html, as_text
from data2ld.engine.results.views import Views

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level is {level!r}. Give a number between 0 and 1, such as 0.95.")
    return float(level)


def _strict(value: Any) -> Any:
    """For JSON, which has no infinity and no NaN."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class FitResult:
    """What `fit` returns.

    `status` is "ok", "not_converged" or "failed", and `message` says why it is not "ok". `estimate` and
    `stderr` are by parameter; an undetermined one has an infinite standard error. `noise_sd` is
    by series, for an observation of weight 1. `rss` is the weighted residual sum of squares, and `df` the
    degrees of freedom that the fit used. `loglik` is the log density of the data as given, and `aic` and
    `bic` count the initial values and the noise's parameters too. `diagnostics` depend on the method.
    """

    def __init__(self, method: str, fits: Fits) -> None:
        design = fits.sample.design
        self._fits, self._views, self._names = fits, Views(fits), design.parameters
        self.method: str = method
        self.model: Model = design.model
        self.observations: Observations = design.data
        self.level: float = fits.sample.level
        self.status: Status = list(Status)[fits.verdicts.status[0]]
        self.message: str = fits.verdicts.messages.get(0, "")
        self.n_observations: int = len(design.times)
        self.n_missing: int = design.data.n_missing
        self.estimate = dict(zip(self._names, fits.estimates()[0].tolist(), strict=True))
        self.stderr = dict(zip(self._names, fits.stderr()[0].tolist(), strict=True))
        usable = math.nan if fits.verdicts.failed[0] else 1.0
        self.rss: float = usable * float(fits.squares[0].sum())
        self.df: float = usable * (self.n_observations - float(fits.freedom[0]))
        self.noise_sd = {
            s: usable * math.sqrt(fits.errors.variance[0, design.group_of[s]]) for s in design.series
        }
        criteria = fits.criteria()
        self.loglik, self.aic, self.bic = (float(criteria[name][0]) for name in ("loglik", "aic", "bic"))
        self.diagnostics: dict[str, Any] = {
            k: x[0].tolist() for k, x in fits.diagnostics.items() if usable == 1
        }

    def interval(self, level: float | None = None) -> dict[str, tuple[float, float]]:
        """Each parameter's interval; by default at the fit's level."""
        with np.errstate(all="ignore"):
            lower, upper = self._fits.interval(self._level(level))
        return dict(zip(self._names, zip(lower[0].tolist(), upper[0].tolist(), strict=True), strict=True))

    def _level(self, level: float | None) -> float:
        return self.level if level is None else check_level(level)

    @property
    def covariance(self) -> "pd.DataFrame":
        """Of the estimates. NaN for those without a finite standard error."""
        import pandas as pd

        known = np.isfinite(list(self.stderr.values()))
        matrix = np.where(known & known[:, None], self._fits.covariance[0], np.nan)
        return pd.DataFrame(matrix, index=list(self._names), columns=list(self._names))

    @cached_property
    def warnings(self) -> list[str]:
        """What may make the numbers mislead, though the status be "ok"."""
        return [
            *self.observations.warnings,
            *self._fits.verdicts.warnings.get(0, []),
            *self._views.warnings(),
        ]

    @cached_property
    def initial(self) -> dict[str, tuple[float, float]]:
        """The estimate and standard error of each initial value that the model leaves free."""
        return self._views.initial()

    @cached_property
    def path(self) -> "xr.Dataset | None":
        """Data2LD's estimates and intervals along its ladder, by gamma and parameter; else None."""
        return self._views.path()

    def predict(
        self, times: ArrayLike | None = None, level: float | None = None, experiment: str | None = None
    ) -> "xr.Dataset":
        """Every state and output, by state and time, also beyond the data.

        `curve` has the pointwise confidence band `lower` to `upper`. A new observation, as noisy as
        the series' are on average, has `prediction_lower` to `prediction_upper`.
        With several experiments, name one.
        """
        return self._views.predict(times, self._level(level), experiment)

    def functions(self, times: ArrayLike | None = None, level: float | None = None) -> "xr.Dataset":
        """The unknown functions' `curve`, `lower` and `upper`, by function and time."""
        return self._views.functions(times, self._level(level))

    def residuals(self) -> "pd.DataFrame":
        """One row for each observation: experiment, series, time, value, fitted and residual."""
        return self._views.residuals()

    def surface(self, grid: Mapping[str, ArrayLike], rho: float = 0.99) -> "xr.DataArray":
        """H(θ|ρ), the smooth's residual sum of squares, over `grid`. The rest stay at their estimates."""
        return self._views.surface(grid, rho)

    def plot(self, kind: str = "fit", **options: Any) -> "Figure":
        """`kind` is "fit", "residuals", "path" or "surface"."""
        from data2ld.engine.results.plots import draw

        return draw(self, kind, **options)

    def to_dict(self) -> dict[str, Any]:
        """Ready for strict JSON: a number that is not finite is None."""
        intervals, axis = self.interval(), self.observations.axis
        parameters = {
            name: {
                "estimate": value,
                "stderr": self.stderr[name],
                "lower": intervals[name][0],
                "upper": intervals[name][1],
            }
            for name, value in self.estimate.items()
        }
        plain = ("n_observations", "n_missing", "rss", "df", "loglik", "aic", "bic", "level")
        return _strict(  # type: ignore[no-any-return]
            {"method": self.method, "status": str(self.status), "message": self.message}
            | {key: getattr(self, key) for key in plain}
            | {
                "parameters": parameters,
                "fixed": self.model._system.fixed,
                "initial": {key: {"estimate": x, "stderr": s} for key, (x, s) in self.initial.items()},
                "noise_sd": self.noise_sd,
                "time": {"column": axis.name, "origin": axis.origin, "unit": axis.unit},
                "diagnostics": self.diagnostics,
                "warnings": self.warnings,
            }
        )

    def __str__(self) -> str:
        return as_text(self)

    def __repr__(self) -> str:
        return f"<FitResult by {self.method}: {self.status}, {self.estimate}>"

    def _repr_html_(self) -> str:
        return as_html(self)
