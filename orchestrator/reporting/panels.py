"""What the figures of a campaign share: the choice of cells, the grid of panels, and each method's look."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from data2ld.engine import InputError
from data2ld.engine.internal import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    abridge,
    finish,
    panels,
    suggest,
)
from data2ld.orchestrator.summaries.catalogue import dimension_name, in_order, scenario_dimensions
from data2ld.orchestrator.summaries.tables import scenario_label

MOST_PANELS = 24
ACROSS = 4

_DRAWN = [
    *("truth", "bound", "rmse", "rmse_mcse", "efficiency", "coverage", "coverage_mcse", "seconds_mean"),
    *("n_interval", "n_ok", "n_failed", "n_pending"),
]
_BUILT_IN = {
    "data2ld": (BLUE, "o"),
    "nls": (VERMILION, "s"),
    "sa": (GREEN, "^"),
    "pc": (ORANGE, "D"),
    "sft": (PURPLE, "v"),
}
_FURTHER = (SKY, "#882255", "#332288", "#999933")  # the last three are from Paul Tol's muted scheme


class Look(NamedTuple):
    colour: str
    marker: str


class Panel(NamedTuple):
    axes: Axes
    data: xr.Dataset  # one parameter, at one value of each dimension that the panel does not span


class View:
    """Some cells of a summary. A method's look does not depend on which are chosen."""

    def __init__(self, summary: xr.Dataset, select: Mapping[str, Any]) -> None:
        summary = in_order(summary)
        self.looks = _looks(summary.attrs["methods"])
        self.scenario = scenario_dimensions(summary)
        chosen = {dimension_name(name) if name != "parameter" else name: x for name, x in select.items()}
        # Choosing a cell costs time for each variable, and most are not drawn.
        self.whole = summary = summary[_DRAWN]
        self.summary = summary.isel({name: self._positions(name, x) for name, x in chosen.items()})
        self.methods: list[str] = self.labels("method")
        self.notes: list[str] = []
        if pending := int(self.summary["n_pending"].sum()):
            self.notes.append(f"Incomplete: {pending:,} fits are pending.")
        if empty := int(((self.summary["n_ok"] == 0) & (self.summary["n_failed"] > 0)).sum()):
            self.notes.append(f"No fit is ok in {empty:,} of the {self.summary['n_ok'].size:,} cells.")

    def labels(self, dimension: str) -> list[Any]:
        return list(self.summary[dimension].to_numpy().tolist())

    def dimension(self, name: str) -> str:
        if dimension_name(name) not in self.scenario:
            raise InputError(f"The campaign does not vary {name!r}. {suggest(name, self.scenario)}")
        return dimension_name(name)

    def _positions(self, name: str, wanted: Any) -> list[int]:
        valid = ["method", *self.scenario, "parameter"]
        if name not in valid:
            raise InputError(f"The campaign has no dimension {name!r}. {suggest(name, valid)}")
        labels = self.whole[name].to_numpy().tolist()
        spelled = [_spell(label) for label in labels]
        asked = [_spell(value) for value in np.atleast_1d(wanted).tolist()]
        for value in asked or [""]:
            if value not in spelled:
                hint = f"It has {', '.join(spelled)}." if name in self.scenario else suggest(value, spelled)
                raise InputError(f"The campaign has no {name} {value!r}. {hint}")
        positions = list(dict.fromkeys(map(spelled.index, asked)))
        return sorted(positions) if name in self.scenario else positions

    def grid(self, rows: Sequence[str], size: tuple[float, float] = (2.9, 2.3)) -> tuple[Figure, list[Panel]]:
        """A panel for each parameter at each combination of `rows`, or for as many as a figure holds."""
        parameters = self.labels("parameter")
        places = [dict(zip(rows, values, strict=True)) for values in product(*map(self.labels, rows))]
        shown = parameters[:MOST_PANELS]
        kept = spread(places, MOST_PANELS // len(shown))
        if left_out := len(parameters) * len(places) - len(shown) * len(kept):
            self.notes.append(f"{left_out:,} more panels are not shown.")
        across = len(shown) if 1 < len(shown) <= ACROSS else 3
        figure, axes = panels(len(kept) * len(shown), across, size)
        result = []
        for panel, (place, parameter) in zip(axes, product(kept, shown), strict=True):
            method = [abridge(place["method"], 30)] if "method" in place else []
            values = {name: value for name, value in place.items() if name != "method"}
            first = ", ".join(
                [abridge(parameter, 24), *method, *([title(values)] if len(values) == 1 else [])]
            )
            lines = [first] if len(first) <= 36 else first.split(", ", 1)
            panel.set_title("\n".join(lines + ([title(values)] if len(values) > 1 else [])), fontsize=9.5)
            result.append(Panel(panel, self.summary.sel({**place, "parameter": parameter})))
        return figure, result

    def key(self) -> dict[str, Artist]:
        """The legend's entries for the methods, and for the mark of a cell that lost fits."""
        key: dict[str, Artist] = {
            method: Line2D([], [], color=self.looks[method].colour, marker=self.looks[method].marker)
            for method in self.methods
        }
        if self.summary["n_failed"].any():
            key["hollow: fits that were not ok are left out"] = Line2D(
                [], [], color=INK, marker="o", markerfacecolor="white", linestyle=""
            )
        return key

    def finish(
        self, figure: Figure, x: str, y: str, legend: Mapping[str, Artist], heading: str = ""
    ) -> Figure:
        across = figure.axes[0].get_gridspec().ncols  # type: ignore[union-attr]
        for panel in figure.axes[-across:]:
            panel.set_xlabel(abridge("σ" if x == "sigma" else x))
        for panel in figure.axes[::across]:
            panel.set_ylabel(y)
        if lines := [text for text in (heading, " ".join(self.notes)) if text]:
            figure.suptitle("\n".join(lines), fontsize=10)
        return finish(figure, legend)


def title(values: Mapping[str, float]) -> str:
    return scenario_label({"σ" if name == "sigma" else abridge(name, 16): x for name, x in values.items()})


def spread(items: Sequence[Any], most: int) -> list[Any]:
    """At most `most` items, evenly spaced from the first to the last."""
    return [
        items[i] for i in np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int))
    ]


def log_scale(panel: Axes, side: Literal["x", "y"]) -> None:
    """A logarithmic axis with plain numbers, for a panel whose data are all drawn."""
    panel.set(**{f"{side}scale": "log"})
    axis = panel.xaxis if side == "x" else panel.yaxis
    low, high = np.log10(axis.get_view_interval())
    decades = high - low
    if decades < 0.7:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    else:
        choices = (1.2, (1, 2, 3, 5)), (1.8, (1, 2, 5)), (2.6, (1, 3)), (np.inf, (1,))
        axis.set_major_locator(LogLocator(subs=next(s for most, s in choices if decades < most), numticks=6))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}"))


def _spell(label: Any) -> str:
    """Numbers match to 12 digits, so that 3 * 0.1 finds 0.3."""
    return f"{label:.12g}" if isinstance(label, int | float) else str(label)


def _looks(methods: Sequence[str]) -> dict[str, Look]:
    """The built-in methods look the same in every campaign; others take what those present leave."""
    free = [colour for name, (colour, _) in _BUILT_IN.items() if name not in methods]
    others = zip(cycle([*free, *_FURTHER]), cycle("PX<>hp*"))
    return {name: Look(*(_BUILT_IN.get(name) or next(others))) for name in methods}
