"""A summary as text, LaTeX, tidy CSV or JSON."""

import csv
import io
import json
import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import xarray as xr

from data2ld.engine import InputError
from data2ld.engine.internal import spreadsheet_text, suggest
from data2ld.orchestrator.summaries.catalogue import (
    COLUMNS,
    GROUPS,
    MEASURES,
    applies,
    check_measures,
    grid_dimensions,
    in_order,
    keeping_names,
)
from data2ld.orchestrator.summaries.cautions import cautions
from data2ld.orchestrator.summaries.latex import as_latex
from data2ld.orchestrator.summaries.marks import marks
from data2ld.orchestrator.summaries.tables import build_tables, default_measures
from data2ld.orchestrator.summaries.terminal import as_text
from data2ld.orchestrator.summaries.wording import progress

_FORMATS = ("text", "latex", "csv", "json")
_MARKS = "(marks)"  # a key that no dimension can have


def format_summary(
    summary: xr.Dataset, format: str = "text", measures: str | Sequence[str] | None = None, mcse: bool = False
) -> str:
    """The result of `summarise` as "text" for a terminal, "latex", tidy "csv" or "json".

    `measures` names variables of the summary, or "seconds", "choice", "counts", "flags" or "all". By default
    text and LaTeX have the main ones, and CSV and JSON have everything. With `mcse`, text and LaTeX show each
    Monte Carlo standard error beside its value, as CSV and JSON always do.
    """
    if format not in _FORMATS:
        raise InputError(f"There is no format {format!r}. {suggest(format, _FORMATS)}")
    if not {"name", "methods"} <= summary.attrs.keys() or any(x.ndim == 0 for x in summary.coords.values()):
        raise InputError(
            "Give the result of summarise. To choose cells from it use lists, as in sel(N=[51])."
        )
    own_names = keeping_names(grid_dimensions(summary))
    summary = in_order(summary.compute())
    names = check_measures(measures, summary) if measures else None
    if format in ("text", "latex"):
        tables = build_tables(summary, names or default_measures(summary), mcse)
        render = as_text if format == "text" else as_latex
        return render(f"{summary.attrs['name']}: {progress(summary)}", tables, cautions(summary))
    names = names or [name for name in MEASURES if applies(summary, name)]
    variables = dict.fromkeys(part for name in names for part in GROUPS.get(name, [name]))
    keys = ["method", *grid_dimensions(summary), *COLUMNS, _MARKS]
    header = [own_names.get(key, key) for key in keys[:-1]]
    header.append("marks_" if "marks" in header else "marks")
    rows = (
        {title: row.get(key) for title, key in zip(header, keys, strict=True)}
        for name in variables
        for row in _tidy(summary, name)
    )
    return _as_csv(header, rows) if format == "csv" else _as_json(summary, rows)


def _tidy(summary: xr.Dataset, name: str) -> Iterator[dict[str, Any]]:
    """One row for each number of a variable."""
    array, denominator = summary[name], MEASURES[name].denominator
    fields = {"value": array, _MARKS: marks(summary, name)}
    if denominator:
        fields |= {"mcse": summary[f"{name}_mcse"], "denominator": summary[denominator]}
    numbers = [
        f.broadcast_like(array).transpose(*array.dims).to_numpy().ravel().tolist() for f in fields.values()
    ]
    labels = product(*(summary[dimension].to_numpy().tolist() for dimension in array.dims))
    keys = [*map(str, array.dims), *fields]
    for place, *values in zip(labels, *numbers, strict=True):
        row = dict(zip(keys, (*place, *values), strict=True), measure=name)
        if "versus" not in row or row["versus"] != row["method"]:
            yield row


def _as_csv(header: list[str], rows: Iterator[dict[str, Any]]) -> str:
    def field(value: Any) -> Any:
        if isinstance(value, str):
            return spreadsheet_text(value)
        return None if isinstance(value, float) and math.isnan(value) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(field, header))
    writer.writerows(map(field, row.values()) for row in rows)
    return text.getvalue()


def _as_json(summary: xr.Dataset, rows: Iterator[dict[str, Any]]) -> str:
    def strict(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    document = {
        **{key: summary.attrs[key] for key in ("name", "level", "replicates", "bound_note")},
        **{key: int(summary[f"n_{key}"].sum()) for key in ("done", "pending", "ok", "failed")},
        "notes": cautions(summary),
        "rows": [{key: strict(value) for key, value in row.items()} for row in rows],
    }
    return json.dumps(document, allow_nan=False) + "\n"
