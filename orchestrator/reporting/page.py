"""The report: one HTML file with no script and nothing to fetch, whose size does not grow with the store."""

import base64
import json
import os
from collections.abc import Iterator, Mapping
from functools import partial
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from data2ld.engine import InputError
from data2ld.engine.internal import png
from data2ld.orchestrator.reporting import performance, replicates
from data2ld.orchestrator.reporting.failures import causes
from data2ld.orchestrator.reporting.panels import ACROSS, View, spread, title
from data2ld.orchestrator.summaries.catalogue import check_measures, in_order, scenario_dimensions
from data2ld.orchestrator.summaries.job import summarise
from data2ld.orchestrator.summaries.tables import DEFAULT, Exhibit, build_tables, progress
from data2ld.storage.internal import Location, Store

if TYPE_CHECKING:
    from distributed import Client

_MOST_PARAMETERS = 12
_MOST_ZIPS = 4
_MOST_TABLE_CELLS = 3000
_DPI = 130


class Image(NamedTuple):
    name: str
    width: int  # in CSS pixels
    data: str


def report(store: Location, output: str | os.PathLike[str], client: "Client | None" = None) -> Path:
    """Write the report of a campaign, finished or not, to the HTML file `output`. Returns its path."""
    path = Path(output).expanduser()
    opened = Store(store)
    _check_output(path, opened)
    summary = in_order(summarise(store, client))
    shown = _abridge(summary)
    template = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    page = template.from_string(files(__package__).joinpath("report.html").read_text("utf-8")).render(
        name=summary.attrs["name"],
        progress=progress(summary),
        troubled=bool(summary["n_failed"].any() or summary["n_pending"].any()),
        bound_note=summary.attrs["bound_note"],
        design=list(_design(opened.attributes["campaign"])),
        campaign=json.dumps(opened.attributes["campaign"], indent=1, ensure_ascii=False),
        provenance=list(_provenance(opened)),
        figures=_figures(summary, opened),
        parameters_left_out=max(summary.sizes["parameter"] - _MOST_PARAMETERS, 0),
        abridged=[
            name for name in summary.sizes if shown.sizes[name] < summary.sizes[name] and name != "versus"
        ],
        tables=list(_tables(shown)),
        causes=causes(opened),
    )
    try:
        path.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another output.") from error
    return path


def _check_output(path: Path, store: Store) -> None:
    if path.suffix.lower() not in (".html", ".htm") and path.is_file():
        raise InputError(f"{path} exists and is not an HTML file. Choose an output such as report.html.")
    if path.is_dir() or path.resolve().is_relative_to(Path(store.files.address).resolve()):
        raise InputError(f"{path} is a folder, or lies in the store. Choose an output such as report.html.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}. Make it first.")


def _figures(summary: xr.Dataset, store: Store) -> dict[str, list[Image]]:
    def image(name: str, figure: Figure) -> Image:
        data = base64.b64encode(png(figure, _DPI)).decode()
        return Image(name, round(96 * figure.get_figwidth()), data)

    scenario = scenario_dimensions(summary)
    varied = [name for name in ("N", "sigma", *scenario[2:]) if summary.sizes[name] > 1][:4] or ["N"]
    places = [
        dict(zip(scenario, x, strict=True)) for x in product(*(summary[name].values for name in scenario))
    ]
    places = [place for place in places if place["sigma"] > 0] or places
    parameters = summary["parameter"].to_numpy().tolist()[:_MOST_PARAMETERS]
    groups = [parameters[first : first + ACROSS] for first in range(0, len(parameters), ACROSS)]
    figures: dict[str, list[Image]] = {"rmse": [], "coverage": [], "zip": [], "estimates": [], "time": []}
    for group in groups:
        view = partial(View, summary, {"parameter": group})
        for against in varied:
            figures["rmse"].append(image(f"RMSE against {against}", performance.rmse(view(), against)))
        figures["coverage"].append(image("Coverage", performance.coverage(view(), varied[0])))
        for place in spread(places, _MOST_ZIPS // len(groups)):
            name = title(place) + (f": {', '.join(group)}" if len(groups) > 1 else "")
            figures["zip"].append(
                image(name, replicates.zip_plot(View(summary, {"parameter": group, **place}), store))
            )
        figures["estimates"].append(image("Estimates", replicates.estimates(view(), store, varied[0])))
        figures["time"].append(image("Accuracy against time", performance.time(view())))
    return figures


def _abridge(summary: xr.Dataset) -> xr.Dataset:
    """The summary with its longest dimensions thinned, until a table of it is of a size to read."""
    sizes = {name: summary.sizes[name] for name in (*scenario_dimensions(summary), "parameter", "state")}
    while max(sizes.values()) > 1:
        shown = summary.isel({name: spread(range(summary.sizes[name]), size) for name, size in sizes.items()})
        if (
            max(shown["rmse"].size, shown["curve_rmse"].size, shown["rmse_diff"].size // 4)
            <= _MOST_TABLE_CELLS
        ):
            return shown
        longest = max(sizes, key=sizes.__getitem__)
        sizes[longest] = sizes[longest] * 2 // 3
    return summary.isel({name: [0] for name in sizes})


def _tables(summary: xr.Dataset) -> Iterator[tuple[Exhibit, bool]]:
    """Each table, and whether it is one of those that start unfolded."""
    first = {table.title for table in build_tables(summary, DEFAULT[:2], mcse=True)}
    for table in build_tables(summary, check_measures([*DEFAULT, "all"]), mcse=True):
        if table.columns:
            yield table, table.title in first


def _plain(value: Any) -> str:
    if isinstance(value, Mapping):
        nested = (Mapping, list)
        parts = [
            (key, _plain(x), isinstance(x, nested)) for key, x in value.items() if x not in ({}, [], None)
        ]
        return ", ".join(f"{key} = ({text})" if deep else f"{key} = {text}" for key, text, deep in parts)
    if isinstance(value, list):
        items = [_plain(item) for item in value]
        joint = "; " if any(isinstance(item, Mapping) for item in value) else ", "
        return joint.join(items if len(items) <= 40 else [*items[:20], "…", *items[-19:]])
    return str(value)


def _design(campaign: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Every key of the campaign, under its name in a campaign file."""
    yield "equations", "\n".join(campaign["model"]["equations"])
    for key, value in campaign.items():
        if key in ("model", "truth", "grid", "methods"):
            rows = {f"{key}.{name}": x for name, x in value.items() if (key, name) != ("model", "equations")}
        else:
            rows = {key: value} if key != "name" else {}
        yield from ((name, text) for name, x in rows.items() if (text := _plain(x)))


def _provenance(store: Store) -> Iterator[tuple[str, str]]:
    for key, value in store.attributes.items():
        if key not in ("campaign", "layout", "level") and (text := _plain(value)):
            yield key.replace("_", " "), text
