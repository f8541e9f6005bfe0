"""The figures of a campaign, as functions of a store.

Each returns a Matplotlib Figure. Keywords choose cells as xarray's `sel` does, with one label or a list:
`parameter`, or any dimension of the grid. `against` names the horizontal one: by default N, if it varies.
"""

from typing import Any

from matplotlib.figure import Figure

from data2ld.orchestrator.reporting import performance, replicates
from data2ld.orchestrator.reporting.panels import View
from data2ld.orchestrator.summaries.job import summarise
from data2ld.storage.internal import Location, Store


def plot_overview(store: Location, /, **select: Any) -> Figure:
    """RMSE and coverage in every setting, side by side."""
    return performance.overview(View(summarise(store), select), ["rmse", "coverage"])


def plot_measure(store: Location, measure: str, /, against: str | None = None, **select: Any) -> Figure:
    """Any measure but a paired one, such as "bias" or "rejection", with 95% Monte Carlo intervals."""
    return performance.along_one(View(summarise(store), select), measure, against)


def plot_rmse(store: Location, /, against: str | None = None, **select: Any) -> Figure:
    """RMSE, with 95% Monte Carlo intervals and the Cramér–Rao bound."""
    return plot_measure(store, "rmse", against, **select)


def plot_coverage(store: Location, /, against: str | None = None, **select: Any) -> Figure:
    """Coverage, with the band in which that of an exact interval would fall 95% of the time."""
    return plot_measure(store, "coverage", against, **select)


def plot_time(store: Location, /, **select: Any) -> Figure:
    """RMSE over the Cramér–Rao bound against mean time a fit, with a point for each cell."""
    return performance.time(View(summarise(store), select))


def plot_estimates(store: Location, /, against: str | None = None, **select: Any) -> Figure:
    """The distribution of the estimates: quartiles, the middle 95% and the extremes, beside the truth.

    For real data: each data set's estimate and interval, in rising order.
    """
    return replicates.estimates(View(summarise(store), select), Store(store), against)


def plot_zip(store: Location, /, **select: Any) -> Figure:
    """The intervals of one setting, ranked by |estimate − truth|/stderr. Choose it by keywords."""
    return replicates.zip_plot(View(summarise(store), select), Store(store))
