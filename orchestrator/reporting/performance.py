"""Figures drawn from the summary: RMSE, coverage, and accuracy against time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from data2ld.engine.internal import GREY, INK
from data2ld.orchestrator.reporting.panels import Look, View, log_scale, spread

Z = 1.96  # bars and bands are 95% Monte Carlo intervals

_BOUND: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.1}
_MARKER_SCALES = {"s": 0.85, "D": 0.8}  # these look larger than a circle of their size


def rmse(view: View, against: str) -> Figure:
    against = view.dimension(against)
    figure, panels = view.grid([name for name in view.scenario if name != against])
    x = np.array(view.labels(against), dtype=float)
    # Good methods tie. Each is drawn finer than the one beneath it, so that all stay in sight.
    sizes = np.linspace(min(3.5 + 2.5 * len(view.methods), 14), 4, len(view.methods))
    for axes, data in panels:
        bound = _finite(data["bound"])
        if len(x) > 1:
            axes.plot(x, bound, zorder=2.5, **_BOUND)
        else:
            reach = 0.2 * (abs(x[0]) or 1)
            axes.plot([x[0] - reach, x[0] + reach], [bound[0]] * 2, **_BOUND)
        for method, size in zip(view.methods, sizes, strict=True):
            own, look = data.sel({"method": method}), view.looks[method]
            y, half = _finite(own["rmse"]), Z * _finite(own["rmse_mcse"])
            axes.plot(x, y, color=look.colour, linewidth=size / 3.5)
            axes.vlines(x, np.maximum(y - half, y / 100), y + half, color=look.colour, linewidth=1)
            _markers(axes, x, y, own, look, size)
        if _all_positive(np.append(_finite(data["rmse"]), bound)):
            log_scale(axes, "y")
        else:
            axes.set_ylim(bottom=-0.04 * axes.get_ylim()[1])
        if against in ("sigma", "N") and len(x) > 1 and _all_positive(x):
            log_scale(axes, "x")
        ticks = spread(x.tolist(), 5)
        axes.set_xticks(ticks, [f"{tick:.6g}" for tick in ticks])
    legend = view.key() | {"Cramér–Rao bound": Line2D([], [], **_BOUND)}
    return view.finish(figure, against, "RMSE", legend)


def coverage(view: View, against: str) -> Figure:
    against = view.dimension(against)
    figure, panels = view.grid([name for name in view.scenario if name != against])
    labels, level = view.labels(against), view.summary.attrs["level"]
    x = np.arange(len(labels))
    count = len(view.methods)
    nudges = (np.arange(count) - (count - 1) / 2) * min(0.11, 0.66 / count)
    for axes, data in panels:
        # Where an exact interval's coverage would fall, given the most intervals that a method has there.
        n = data["n_interval"].max("method").to_numpy()
        half = Z * np.sqrt(level * (1 - level) / np.where(n > 0, n, np.nan))
        edges = np.repeat(np.append(x, len(x)) - 0.5, 2)[1:-1]
        low, high = (100 * np.repeat(np.clip(level + sign * half, 0, 1), 2) for sign in (-1, 1))
        axes.fill_between(edges, low, high, color=GREY, alpha=0.25, linewidth=0)
        axes.axhline(100 * level, **_BOUND)
        for method, nudge in zip(view.methods, nudges, strict=True):
            own = data.sel({"method": method})
            value, mcse = 100 * _finite(own["coverage"]), 100 * _finite(own["coverage_mcse"])
            ends = np.clip([value - Z * mcse, value + Z * mcse], 0, 100)
            axes.vlines(x + nudge, *ends, color=view.looks[method].colour, linewidth=1)
            _markers(axes, x + nudge, value, own, view.looks[method])
        ticks = spread(x.tolist(), 6)
        axes.set_xticks(ticks, [f"{labels[tick]:.6g}" for tick in ticks])
        bottom, top = axes.get_ylim()
        margin = 0.04 * (top - bottom)
        axes.set(xlim=(-0.5, len(x) - 0.5), ylim=(max(bottom, -margin), min(top, 100 + margin)))
    legend = view.key() | {
        f"nominal {100 * level:g}%": Line2D([], [], **_BOUND),
        "its Monte Carlo band": Patch(color=GREY, alpha=0.25, linewidth=0),
    }
    return view.finish(figure, against, "coverage (%)", legend)


def time(view: View) -> Figure:
    figure, panels = view.grid([], size=(3.1, 2.9))
    with np.errstate(all="ignore"):
        ratio = (view.summary["rmse"] / view.summary["bound"]).where(view.summary["efficiency"].notnull())
    relative = bool(np.isfinite(ratio).any())
    if relative and (missing := int((ratio.isnull() & view.summary["rmse"].notnull()).sum())):
        view.notes.append(f"{missing:,} points with a zero or infinite bound are not shown.")
    for axes, data in panels:
        height = ratio.sel(parameter=data["parameter"]) if relative else data["rmse"]
        for method in view.methods:
            own = data.sel({"method": method})
            x, y = _finite(own["seconds_mean"]).ravel(), _finite(height.sel({"method": method})).ravel()
            _markers(axes, x, y, own, view.looks[method])
        if relative:
            axes.axhline(1, **_BOUND)
        if _all_positive(_finite(height)):
            log_scale(axes, "y")
            if _all_positive(_finite(data["seconds_mean"])):
                log_scale(axes, "x")
    legend = view.key() | ({"Cramér–Rao bound": Line2D([], [], **_BOUND)} if relative else {})
    return view.finish(figure, "mean seconds a fit", "RMSE / bound" if relative else "RMSE", legend)


def _finite(array: xr.DataArray) -> NDArray[np.float64]:
    values = array.to_numpy()
    return np.where(np.isfinite(values), values, np.nan)


def _all_positive(values: NDArray[np.float64]) -> bool:
    return bool((values > 0).any() and not (values <= 0).any())


def _markers(axes: Axes, x: NDArray, y: NDArray, cells: xr.Dataset, look: Look, size: float = 5) -> None:
    lost = cells["n_failed"].to_numpy().ravel() > 0
    for which, face in (~lost, look.colour), (lost, "white"):
        axes.plot(
            x[which],
            y[which],
            look.marker,
            color=look.colour,
            markerfacecolor=face,
            markersize=size * _MARKER_SCALES.get(look.marker, 1.0),
            zorder=3,
        )
