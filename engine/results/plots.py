"""The figures of one fit: curve and bands, residuals, the path along the ladder, and the surface H(θ|ρ)."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import minimum_filter

from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.data.observations import Experiment
from data2ld.engine.results.canvas import BLUE, GREY, INK, SKY, VERMILION, abridge, finish, panels
from data2ld.engine.results.display import rho_text, time_label

if TYPE_CHECKING:
    from data2ld.engine.results.result import FitResult

_MOST_PANELS = 24
_MOST_POINTS = 20_000


def draw(result: "FitResult", kind: str = "fit", **options: Any) -> Figure:
    if kind not in _KINDS:
        raise InputError(f"There is no plot of kind {kind!r}. {suggest(kind, _KINDS)}")
    known = list(inspect.signature(_KINDS[kind]).parameters)[1:]
    for option in options:
        if option not in known:
            raise InputError(f"The {kind} plot has no option {option!r}. {suggest(option, known)}")
    return _KINDS[kind](result, **options)


def _fit(
    result: "FitResult",
    times: ArrayLike | None = None,
    level: float | None = None,
    states: Sequence[str] | None = None,
    experiments: Sequence[str] | None = None,
) -> Figure:
    system = result.model._system
    names = _choose("state", states, [*system.orders, *system.outputs])
    runs = _experiments(result, experiments)
    drawable = _has_estimates(result)
    unknown = [parameter.name for parameter in system.parameters if parameter.kind and drawable]
    wanted = [(run, name) for run in runs for name in names if drawable or name in run.series]
    shown = wanted[:_MOST_PANELS]
    figure, axes = _time_panels(result, max(len(shown) + len(unknown), 1), len(wanted) - len(shown))
    percent = f"{100 * (level or result.level):g}%"
    legend: dict[str, Artist] = {}
    curves: dict[str, xr.Dataset] = {}
    for panel, (run, name) in zip(axes, shown, strict=False):
        if name in run.series:
            legend["data"] = _points(panel, run.series[name].times, run.series[name].values)
        if drawable:
            if run.label not in curves:
                curves[run.label] = result.predict(times, level, run.label)
            legend |= _bands(panel, curves[run.label].sel(state=name), percent, name in run.series)
        panel.set_ylabel(abridge(name, 24) + ("" if name in run.series else " (unobserved)"))
        _name_experiment(panel, result, run.label)
    if unknown:
        functions = result.functions(times, level)
        for panel, name in zip(axes[len(shown) :], unknown, strict=True):
            legend |= _bands(panel, functions.sel(function=name), percent, False)
            panel.set_ylabel(f"{abridge(name, 24)}(t)")
    return finish(figure, legend)


def _residuals(
    result: "FitResult", states: Sequence[str] | None = None, experiments: Sequence[str] | None = None
) -> Figure:
    _require_estimates(result, "residuals")
    table = result.residuals()
    names = _choose("observed series", states, list(dict.fromkeys(table["series"])))
    wanted = [
        (run, name) for run in _experiments(result, experiments) for name in names if name in run.series
    ]
    shown = wanted[:_MOST_PANELS]
    figure, axes = _time_panels(result, max(len(shown), 1), len(wanted) - len(shown))
    for panel, (run, name) in zip(axes, shown, strict=False):
        rows = table[(table["experiment"] == run.label) & (table["series"] == name)]
        panel.axhline(0, color=BLUE, linewidth=1)
        _points(panel, rows["time"].to_numpy(), rows["residual"].to_numpy())
        panel.set_ylabel(f"residual of {abridge(name, 20)}")
        _name_experiment(panel, result, run.label)
    return finish(figure)


def _path(result: "FitResult", parameters: Sequence[str] | None = None) -> Figure:
    path = result.path
    if path is None:
        raise InputError(f"A fit by {result.method} has no ladder to plot. Fit with method='data2ld'.")
    names = _choose("parameter", parameters, list(result.estimate))
    shown = names[:_MOST_PANELS]
    figure, axes = panels(len(shown), 3 if len(shown) != 4 else 2, (3.1, 2.6))
    _title(figure, result, len(names) - len(shown), "parameters")
    gamma = path["gamma"].to_numpy()
    legend: dict[str, Artist] = {}
    for panel, name in zip(axes, shown, strict=True):
        estimate, lower, upper = (
            _finite(path[key].sel(parameter=name)) for key in ("estimate", "lower", "upper")
        )
        (legend["estimate"],) = panel.plot(gamma, estimate, "o-", color=BLUE, markersize=3)
        legend[f"{100 * result.level:g}% interval"] = panel.fill_between(
            gamma, lower, upper, color=SKY, alpha=0.4, linewidth=0
        )
        legend["final estimate"] = panel.axhline(result.estimate[name], color=INK, linestyle=":", linewidth=1)
        # The lowest rungs nearly interpolate, and their huge intervals would flatten all the rest.
        late = slice(len(gamma) // 2, None)
        seen = np.concatenate([estimate, lower[late], upper[late]])
        if np.isfinite(seen).any() and (span := np.nanmax(seen) - np.nanmin(seen)) > 0:
            panel.set_ylim(np.nanmin(seen) - 0.25 * span, np.nanmax(seen) + 0.25 * span)
        panel.set(xlabel="γ = log(ρ / (1 − ρ))", ylabel=abridge(name, 24))
    return finish(figure, legend)


def _surface(
    result: "FitResult",
    parameters: Sequence[str] | Mapping[str, ArrayLike] | None = None,
    rho: float | Sequence[float] | None = None,
) -> Figure:
    _require_estimates(result, "surface")
    names = _choose(
        "parameter", list(result.estimate)[:2] if parameters is None else parameters, result.estimate
    )
    if len(names) != 2:
        raise InputError(
            f"The surface is drawn over two parameters, not {len(names)}. Name two in `parameters`."
        )
    given = parameters if isinstance(parameters, Mapping) else {name: _around(result, name) for name in names}
    grid = {name: np.unique(np.asarray(given[name], dtype=np.float64)) for name in names}
    if any(len(values) < 2 or not np.isfinite(values).all() for values in grid.values()):
        raise InputError("The surface needs at least two finite values of each parameter in `parameters`.")
    rhos = _rungs(result) if rho is None else np.atleast_1d(rho).tolist()
    figure, axes = panels(len(rhos), 2, (4.1, 3.1))
    _title(figure, result)
    x, y = grid.values()
    legend: dict[str, Artist] = {}
    for panel, value in zip(axes, rhos, strict=True):
        with np.errstate(all="ignore"):
            height = _finite(np.log10(result.surface(grid, value).transpose(*names[::-1]).to_numpy()))
        if np.isfinite(height).any():
            filled = panel.contourf(x, y, height, levels=20, cmap="cividis")
            figure.colorbar(filled, ax=panel, label="log₁₀ H(θ|ρ)", ticks=MaxNLocator(5)).ax.tick_params(
                labelsize=9
            )
            legend |= _minima(panel, x, y, height)
        (legend["estimate"],) = panel.plot(
            *(result.estimate[name] for name in names),
            "X",
            color=VERMILION,
            markeredgecolor="white",
            markersize=9,
        )
        panel.set(
            xlim=x[[0, -1]], ylim=y[[0, -1]], xlabel=abridge(names[0], 24), ylabel=abridge(names[1], 24)
        )
        panel.locator_params(nbins=5)
        panel.set_title(f"ρ = {rho_text(value)}", fontsize=10)
    return finish(figure, legend)


_KINDS: dict[str, Callable[..., Figure]] = {
    "fit": _fit,
    "residuals": _residuals,
    "path": _path,
    "surface": _surface,
}


def _choose(what: str, chosen: Any, valid: Sequence[str] | Mapping[str, float]) -> list[str]:
    if chosen is None:
        return list(valid)
    names = [str(name) for name in ([chosen] if np.isscalar(chosen) else chosen)]
    for name in names or [""]:
        if name not in valid:
            raise InputError(f"The fit has no {what} {name!r}. {suggest(name, valid)}")
    return names


def _experiments(result: "FitResult", chosen: Sequence[str] | None) -> list[Experiment]:
    runs = {run.label: run for run in result.observations.experiments}
    return [runs[label] for label in _choose("experiment", chosen, list(runs))]


def _has_estimates(result: "FitResult") -> bool:
    return str(result.status) != "failed" and bool(np.isfinite(list(result.estimate.values())).all())


def _require_estimates(result: "FitResult", kind: str) -> None:
    if not _has_estimates(result):
        raise InputError(f"The fit failed, so it has no {kind} to plot: {result.message}")


def _finite(values: ArrayLike) -> NDArray[np.float64]:
    return np.where(np.isfinite(values), values, np.nan)


def _title(figure: Figure, result: "FitResult", left_out: int = 0, option: str = "") -> None:
    """A figure travels without its table, so it says itself when the fit is not ok or is shown in part."""
    notes = [] if str(result.status) == "ok" else [f"{result.method}: {str(result.status).replace('_', ' ')}"]
    if left_out:
        notes.append(f"{left_out} more panels are not shown: choose with {option}")
    if notes:
        figure.suptitle("; ".join(notes), color=VERMILION, fontsize=10)


def _time_panels(result: "FitResult", count: int, left_out: int) -> tuple[Figure, list[Axes]]:
    across, size = (1, (6.5, 3.3)) if count == 1 else (1, (6.5, 2.1)) if count <= 3 else (2, (4.2, 2.3))
    if count > 8:
        across, size = 3, (3.4, 2.1)
    figure, axes = panels(count, across, size)
    for panel in axes[-across:]:
        panel.set_xlabel(abridge(time_label(result), 70 // across + 20), fontsize=10 if across == 1 else 9)
    _title(figure, result, left_out, "states or experiments")
    return figure, axes


def _name_experiment(panel: Axes, result: "FitResult", label: str) -> None:
    if len(result.observations.experiments) > 1:
        panel.set_title(f"experiment {abridge(label, 28)}", fontsize=10)


def _points(panel: Axes, times: NDArray[np.float64], values: NDArray[np.float64]) -> Artist:
    """Many points are drawn small, and as an image in a vector file."""
    dense = len(times) > 500
    style: dict[str, Any] = (
        {"markersize": 1.5, "alpha": 0.4, "markeredgewidth": 0}
        if dense
        else {"markersize": 3.5, "markerfacecolor": "none", "markeredgewidth": 0.8}
    )
    return panel.plot(
        times, values, "o", color=INK, zorder=1.5, rasterized=len(times) > _MOST_POINTS, **style
    )[0]


def _bands(panel: Axes, curve: xr.Dataset, percent: str, observed: bool) -> dict[str, Artist]:
    curve = curve.sortby("time")
    time = curve["time"].to_numpy()
    drawn: dict[str, Artist] = {
        "fit": panel.plot(time, _finite(curve["curve"]), color=BLUE, linewidth=1.6)[0]
    }
    bands = [("confidence", "", SKY, 0.55, 1.2)] + [("prediction", "prediction_", GREY, 0.2, 1.0)] * observed
    for name, prefix, colour, alpha, order in bands:
        lower, upper = _finite(curve[f"{prefix}lower"]), _finite(curve[f"{prefix}upper"])
        if np.isfinite(upper - lower).any():
            drawn[f"{percent} {name}"] = panel.fill_between(
                time, lower, upper, color=colour, alpha=alpha, linewidth=0, zorder=order
            )
    return drawn


def _around(result: "FitResult", name: str) -> NDArray[np.float64]:
    """A range wide enough to show other minima, within the parameter's bounds."""
    estimate, stderr = result.estimate[name], result.stderr[name]
    reach = max(3 * abs(estimate), 5 * stderr if np.isfinite(stderr) else 0) or 1.0
    bounds = next(p for p in result.model._system.parameters if p.name == name.partition("[")[0])
    return np.linspace(max(estimate - reach, bounds.lower), min(estimate + reach, bounds.upper), 41)


def _rungs(result: "FitResult") -> list[float]:
    """Four values of ρ from the foot of the ladder to its top; the paper's four if there is no ladder."""
    if result.path is None:
        return [0.5, 0.71, 0.95, 0.99]
    rho = result.path["rho"].to_numpy()
    rho = rho[(rho > 0) & (rho < 1)]
    return (
        rho[np.unique(np.linspace(len(rho) // 4, len(rho) - 1, 4).round().astype(int))].tolist()
        if len(rho)
        else [0.99]
    )


def _minima(panel: Axes, x: NDArray, y: NDArray, height: NDArray) -> dict[str, Artist]:
    """Mark the grid's lowest point, and the other inner points that lie below all their neighbours."""
    height = np.where(np.isnan(height), np.inf, height)
    ring = np.ones((5, 5), dtype=bool)
    ring[2, 2] = False
    local = height < minimum_filter(height, footprint=ring, mode="nearest")
    row, column = np.unravel_index(height.argmin(), height.shape)
    local[row, column] = False
    style: dict[str, Any] = {"color": "white", "markeredgecolor": INK, "markeredgewidth": 0.6}
    drawn: dict[str, Artist] = {
        "lowest on the grid": panel.plot(x[column], y[row], "o", markersize=10, **style)[0]
    }
    if local.any():
        rows, columns = np.nonzero(local)
        drawn["local minimum on the grid"] = panel.plot(x[columns], y[rows], "*", markersize=10, **style)[0]
    return drawn
