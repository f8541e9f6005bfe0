"""The figures of a campaign, as functions of a store.

Each returns a Matplotlib Figure. Keywords choose cells as xarray's `sel` does, with one label or a list:
`method`, `parameter`, `sigma`, `N`, or a swept parameter.
"""

from typing import Any

from matplotlib.figure import Figure

from data2ld.orchestrator.reporting import performance, replicates
from data2ld.orchestrator.reporting.panels import View
from data2ld.orchestrator.summaries.job import summarise
from data2ld.storage.internal import Location, Store


def plot_rmse(store: Location, /, against: str = "N", **select: Any) -> Figure:
    """RMSE against N, sigma or a swept parameter, with 95% Monte Carlo intervals and the Cramér–Rao bound."""
    return performance.rmse(View(summarise(store), select), against)


def plot_coverage(store: Location, /, against: str = "N", **select: Any) -> Figure:
    """Coverage, with the band in which that of an exact interval would fall 95% of the time."""
    return performance.coverage(View(summarise(store), select), against)


def plot_time(store: Location, /, **select: Any) -> Figure:
    """RMSE over the Cramér–Rao bound against mean time a fit, with a point for each cell."""
    return performance.time(View(summarise(store), select))


def plot_estimates(store: Location, /, against: str = "N", **select: Any) -> Figure:
    """The distribution of the estimates: quartiles, the middle 95% and the extremes, beside the truth."""
    return replicates.estimates(View(summarise(store), select), Store(store), against)


def plot_zip(store: Location, /, **select: Any) -> Figure:
    """The intervals of one scenario, ranked by |estimate − truth|/stderr. Choose one sigma and one N."""
    return replicates.zip_plot(View(summarise(store), select), Store(store))
