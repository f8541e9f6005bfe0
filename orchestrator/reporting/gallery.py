"""Which figures a report holds, and in what order."""

import base64
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from data2ld.engine.internal import png
from data2ld.orchestrator.reporting import performance, replicates
from data2ld.orchestrator.reporting.panels import ACROSS, View, spread, title
from data2ld.orchestrator.summaries.catalogue import applies, dimension_name, setting_dimensions
from data2ld.storage.internal import Store

MOST_PARAMETERS = 12

_MOST_ZIPS = 4
_DPI = 130


class Image(NamedTuple):
    section: str
    name: str
    width: int  # in CSS pixels
    data: str


def gallery(summary: xr.Dataset, store: Store) -> dict[str, list[Image]]:
    """By section. Those that the campaign has nothing for are absent."""
    sections: dict[str, list[Image]] = {}
    for section, name, figure in _figures(summary, store):
        data = base64.b64encode(png(figure, _DPI)).decode()
        sections.setdefault(section, []).append(Image(section, name, round(96 * figure.get_figwidth()), data))
    return sections


def _figures(summary: xr.Dataset, store: Store) -> Iterator[tuple[str, str, Figure]]:
    def view(**select: Any) -> View:
        return View(summary, select)

    whole = view()
    names = whole.labels("parameter")[:MOST_PARAMETERS]
    judged = [name for name in names if summary["truth"].sel(parameter=name).notnull().any()]
    if judged:
        yield (
            "overview",
            "RMSE and coverage",
            performance.overview(view(parameter=judged), ["rmse", "coverage"]),
        )
        yield "bias", "Bias", performance.overview(view(parameter=judged), ["bias", "median_bias"])
    swept = [name for name in map(dimension_name, summary.attrs["null"]) if name in whole.varied()]
    effect = next(iter([*swept, *map(dimension_name, store.layout.swept)]), None)
    if summary["rejection"].count():
        yield "tests", "Rejection of the null value", performance.along_one(view(), "rejection", effect)
    if applies(summary, "choice") and summary["chosen_aic"].count():
        yield "choice", "Model chosen", performance.overview(view(), ["chosen_aic", "chosen_bic"])
    for group in _groups(names):
        yield "estimates", "Estimates", replicates.estimates(view(parameter=group), store, None)

    settings = whole.places(setting_dimensions(summary))
    noisy = [setting for setting in settings if setting.get("sigma") != 0] or settings
    for group in (groups := _groups(judged)):
        if whole.varied():
            yield "rmse", "RMSE", performance.along_one(view(parameter=group), "rmse", None)
        if len(settings) > performance.MOST_SETTINGS or len(judged) > performance.MOST_PARAMETERS:
            yield "coverage", "Coverage", performance.along_one(view(parameter=group), "coverage", None)
        for setting in _worst_first(summary.sel(parameter=group), noisy)[: _MOST_ZIPS // len(groups)]:
            name = ": ".join(filter(None, [title(setting), ", ".join(group) if len(groups) > 1 else ""]))
            yield "zip", name or "Zip plot", replicates.zip_plot(view(parameter=group, **setting), store)
        if len(whole.series) > 1:
            yield "time", "Accuracy against time", performance.time(view(parameter=group))


def _groups(names: list[str]) -> list[list[str]]:
    return [names[first : first + ACROSS] for first in range(0, len(names), ACROSS)]


def _worst_first(summary: xr.Dataset, settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The setting with the least coverage, and then others spread over the grid."""
    others = [name for name in summary["coverage"].dims if name not in settings[0]]
    least = summary["coverage"].fillna(1).min(others)
    worst = min(settings, key=lambda setting: float(least.loc[setting]))
    return [worst, *spread([setting for setting in settings if setting != worst], _MOST_ZIPS - 1)]
