"""A summary as tables of text, laid out as in the paper. The terminal, LaTeX and HTML all render these.

Columns are items (parameters, states or statistics) by N. Rows are methods, in one group for each σ and
each value of a swept parameter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import xarray as xr

from data2ld.engine.internal import columns, exponent, rounded
from data2ld.orchestrator.summaries.catalogue import GROUPS, MEASURES, Measure, scenario_dimensions

DEFAULT = ("rmse", "coverage", "curve_rmse", "seconds")
BOUND_ROW = "(bound)"

_MARKS = {
    "*": "Leaves out fits that are not ok, which can flatter a method: see the counts.",
    "#": "Some ok fits have no finite value for this: see the counts.",
}


class Row(NamedTuple):
    label: str
    cells: list[str]  # each is a number, perhaps with its MCSE in brackets, then perhaps one of the marks


class Column(NamedTuple):
    item: str
    n: str


@dataclass(frozen=True)
class Exhibit:
    title: str
    columns: list[Column]
    groups: list[tuple[str, list[Row]]]
    notes: list[str]

    def rows(self) -> list[Row]:
        return [row for _, rows in self.groups for row in rows]

    def spans(self) -> list[tuple[str, list[int]]]:
        """Each item with the positions of its columns."""
        spans: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            spans.setdefault(column.item, []).append(position)
        return list(spans.items())

    def widths(self) -> list[int]:
        """Of each column, in characters. An item's columns are widened to hold a name of fair length."""
        cells = zip(*(row.cells for row in self.rows()), strict=True)
        widths = [max(map(len, (head.n, *body))) for head, body in zip(self.columns, cells, strict=True)]
        for item, span in self.spans():
            widths[span[0]] += max(min(columns(item), 30) - sum(widths[i] + 1 for i in span) + 1, 0)
        return widths

    def split(self, room: int) -> list["Exhibit"]:
        """Tables that each fit in `room` characters, spaces included. Items stay whole if they can."""
        parts: list[list[int]] = [[]]
        for _, span in self.spans():
            pieces = [span] if self._take(span)._width() <= room else [[i] for i in span]
            for piece in pieces:
                if parts[-1] and self._take(parts[-1] + piece)._width() > room:
                    parts.append([])
                parts[-1] += piece
        return [self._take(part) for part in parts]

    def _width(self) -> int:
        return sum(self.widths()) + len(self.columns) + len(self.spans())

    def _take(self, positions: list[int]) -> "Exhibit":
        groups = [
            (heading, [Row(row.label, [row.cells[i] for i in positions]) for row in rows])
            for heading, rows in self.groups
        ]
        return replace(self, columns=[self.columns[i] for i in positions], groups=groups)


def progress(summary: xr.Dataset) -> str:
    """One sentence on which fits the summary covers."""
    ok, failed, pending = (int(summary[name].sum()) for name in ("n_ok", "n_failed", "n_pending"))
    total, replicates = ok + failed + pending, summary.attrs["replicates"]
    done = f"INCOMPLETE, {ok + failed:,} of {total:,} fits done" if pending else f"{total:,} fits"
    outcome = f"{ok:,} ok and {failed:,} not ok" if failed or not ok else "all ok"
    return f"{done}, {outcome}; {replicates:,} {'planned ' if pending else ''}in each cell."


def build_tables(summary: xr.Dataset, names: Sequence[str], mcse: bool) -> list[Exhibit]:
    """The tables for `names`, then those of their denominators that are not simply all the replicates."""
    denominators = [MEASURES[part].denominator for name in names for part in GROUPS.get(name, [name])]
    denominators += ["n_width"] if "n_interval" in denominators else []
    further = [
        name
        for name in denominators
        if name and name != "n_done" and (summary[name] != _expected(summary, name)).any()
    ]
    counts = ["counts"] if (summary["n_ok"] != summary.attrs["replicates"]).any() else []
    wanted = dict.fromkeys([*names, *counts, *further])
    single = summary.sizes["method"] == 1
    paired = [name for name in wanted if name in MEASURES and MEASURES[name].paired]
    return [
        Exhibit(MEASURES[name].title, [], [], ["The campaign has one method, so there are no pairs."])
        if single and name in paired
        else _table(summary, name, mcse)
        for name in wanted
    ]


def scenario_label(values: dict[str, float]) -> str:
    return ", ".join(f"{name} = {value:.12g}" for name, value in values.items())


def _expected(summary: xr.Dataset, denominator: str) -> xr.DataArray | int:
    """What a denominator is when nothing beyond the counts by status needs telling."""
    if MEASURES[denominator].paired:
        return summary.attrs["replicates"] if denominator == "n_pairs" else summary["n_pairs"]
    return summary["n_done" if denominator == "n_timed" else "n_ok"]


def _marks(summary: xr.Dataset, name: str) -> xr.DataArray:
    measure = MEASURES[name]
    marks = xr.full_like(summary[name], "", dtype="U2")
    if measure.denominator in (None, "n_done"):
        return marks
    if measure.denominator != "n_timed":
        failed = summary["n_failed"] > 0
        marks = marks.where(~(failed | failed.rename(method="versus") if measure.paired else failed), "*")
    if measure.denominator != "n_pairs":
        # An infinite interval counts as covering, which the reader should know as well.
        count = "n_width" if measure.denominator == "n_interval" else measure.denominator
        marks = marks.where(summary[count] == _expected(summary, str(count)), marks + "#")
    return marks


class _Item(NamedTuple):
    """A heading, and arrays of (row, group, N)."""

    heading: str
    value: np.ndarray
    mcse: np.ndarray
    marks: np.ndarray


def _items(summary: xr.Dataset, name: str) -> Iterator[_Item]:
    measure = MEASURES[name]
    grouping = [dimension for dimension in scenario_dimensions(summary) if dimension != "N"]

    def arrange(array: xr.DataArray) -> np.ndarray:
        values = array.transpose(..., *grouping, "N", *([measure.per] if measure.per else [])).to_numpy()
        if measure.paired:
            values = values[np.triu_indices(len(values), 1)]
        rows = 1 if "method" not in array.dims else len(values)
        return values.reshape(rows, -1, summary.sizes["N"], summary.sizes[measure.per] if measure.per else 1)

    value, marks = arrange(summary[name]), arrange(_marks(summary, name))
    error = arrange(summary[f"{name}_mcse"]) if measure.denominator else np.full(value.shape, np.nan)
    if name == "rmse":
        bound = arrange(summary["bound"])
        value, error = np.concatenate([value, bound]), np.concatenate([error, np.full(bound.shape, np.nan)])
        marks = np.concatenate([marks, np.full(bound.shape, "")])
    short = name.removeprefix("seconds_").removeprefix("n_").replace("_", " ")
    for i, heading in enumerate(summary[measure.per].to_numpy() if measure.per else [short]):
        yield _Item(str(heading), value[..., i], error[..., i], marks[..., i])


def _scaled(item: _Item, measure: Measure) -> tuple[str, float]:
    """A heading and a factor that spare the table its leading zeros."""
    if measure.percent:
        return item.heading, 100.0
    size = np.fmax(np.abs(item.value), item.mcse)
    size = size[np.isfinite(size) & (size > 0)]
    power = exponent(float(np.median(size)), 3) if len(size) else 0
    if item.value.dtype.kind != "f" or -1 <= power < 4 or abs(power) > 290:
        return item.heading, 1.0
    if -4 <= power < 0:
        return f"{item.heading} × 100", 100.0
    return f"{item.heading} × 1e{-3 * (power // 3)}", 10.0 ** (-3 * (power // 3))


def _three_digits(value: float) -> str:
    return rounded(float(value), abs(float(value)), digits=3, otherwise=3)


def _cell(value: float, error: float, mark: str, mcse: bool) -> str:
    if isinstance(value, np.integer):
        return str(value)
    if np.isnan(error):
        return _three_digits(value) + mark
    if f"{error:.1e}".startswith("9") and f"{error:.0e}".startswith("1"):
        error = float(f"{error:.0e}")  # 0.97 is shown as 1.0
    digits = 2 if f"{error:.1e}".startswith("1") else 1  # a lone 1 could be out by a third
    text = rounded(float(value), float(error), digits=digits, otherwise=3)
    if mcse and np.isfinite(value) and np.isfinite(error):
        text += f" ({rounded(float(error), float(error), digits=digits, otherwise=1)})"
    return text + mark


def _table(summary: xr.Dataset, name: str, mcse: bool) -> Exhibit:
    parts = GROUPS.get(name, (name,))
    if name == "counts":
        parts = tuple(part for part in parts if part == "n_ok" or summary[part].any())
    measure = MEASURES[parts[0]]
    mcse = mcse or measure.signed
    items = [item for part in parts for item in _items(summary, part)]
    title = {"seconds": "Time a fit", "counts": "Fits by status"}.get(name, measure.title)
    if measure.denominator == "n_timed":
        # The fits of a batch share one reading of the clock, so their spread says little of a time's error.
        items = [item._replace(mcse=np.full_like(item.mcse, np.nan)) for item in items]
        mcse = False
        slow = (items[0].value > 100).any()
        title += " (s)" if slow else " (ms)"
        scales = [(item.heading, 1.0 if slow else 1000.0) for item in items]
    else:
        scales = [_scaled(item, measure) for item in items]
    if "coverage" in name:
        title += f", {100 * summary.attrs['level']:g}% intervals"
    if measure.percent:
        title += " (%)"

    methods = [str(label) for label in summary["method"].to_numpy()]
    labels = [f"{a} − {b}" for a, b in combinations(methods, 2)] if measure.paired else methods
    labels = {"bound": [BOUND_ROW], "rmse": [*labels, BOUND_ROW]}.get(name, labels)
    grouping = {key: summary[key].to_numpy() for key in scenario_dimensions(summary) if key != "N"}
    sizes = [str(n) for n in summary["N"].to_numpy()]

    def cells(row: int, group: int) -> Iterator[str]:
        for item, (_, factor) in zip(items, scales, strict=True):
            value = item.value[row, group] * factor if factor != 1 else item.value[row, group]
            for cell in zip(value, item.mcse[row, group] * factor, item.marks[row, group], strict=True):
                yield _cell(*cell, mcse)

    groups = [
        (
            scenario_label(dict(zip(grouping, values, strict=True))),
            [Row(label, list(cells(row, group))) for row, label in enumerate(labels)],
        )
        for group, values in enumerate(product(*grouping.values()))
    ]
    notes = [] if measure.denominator is None else _mcse_note(items, measure, mcse)
    if name in ("rmse", "bound", "efficiency"):
        notes.append(summary.attrs["bound_note"])
    used = "".join(str(mark) for item in items for mark in np.unique(item.marks))
    notes += [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in used]
    return Exhibit(title, [Column(heading, n) for heading, _ in scales for n in sizes], groups, notes)


def _mcse_note(items: list[_Item], measure: Measure, shown: bool) -> list[str]:
    if shown:
        return ["Monte Carlo SEs are in brackets."]
    value, error = (np.concatenate([item[i] for item in items], axis=None) for i in (1, 2))
    known = np.isfinite(value) & np.isfinite(error) & (value != 0)
    if not known.any():
        return []
    sizes = 100 * error[known] / (1 if measure.percent else value[known])
    typical, most = (rounded(size, size, digits=2, otherwise=1) for size in (np.median(sizes), sizes.max()))
    unit = " points" if measure.percent else "%"
    return [f"Digits follow the Monte Carlo SE: median {typical}{unit}, largest {most}{unit}."]
