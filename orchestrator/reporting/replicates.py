"""Figures drawn from single fits: zip plots and distributions of estimates.

Replicates are independent, so the first few thousand of a cell stand for all of them.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from data2ld.engine import InputError
from data2ld.engine.internal import GREY, INK
from data2ld.orchestrator.reporting.panels import Look, View, spread, title
from data2ld.storage.internal import OK, Block, Store

MOST_REPLICATES = 2000

_TRUTH: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1}
_COVERS = "#C4C4C4"


def zip_plot(view: View, store: Store) -> Figure:
    for name in view.scenario:
        if len(labels := view.labels(name)) > 1:
            raise InputError(f"A zip plot shows one value of {name}. Choose it, as in {name}={labels[0]}.")
    _note_sample(view, store)
    place = {name: view.labels(name)[0] for name in view.scenario}
    level = view.summary.attrs["level"]
    figure, panels = view.grid(["method"], size=(2.9, 2.0))
    drawn: dict[str, list[tuple[Axes, float, float]]] = {}
    for axes, data in panels:
        cell = data.sel(place)
        truth = float(cell["truth"])
        estimate, stderr, lower, upper = _ok_fits(view, store, cell, ("estimate", "stderr", "lower", "upper"))
        with np.errstate(all="ignore"):
            z = np.abs(estimate - truth) / np.where(np.isnan(stderr), upper - lower, stderr)
        order = np.argsort(np.nan_to_num(z), kind="stable")
        order = order[~(np.isnan(lower) | np.isnan(upper))[order]]
        lower, upper = lower[order], upper[order]
        covers = (lower <= truth) & (truth <= upper)
        height = 100 * (np.arange(len(order)) + 0.5) / max(len(order), 1)
        ends = np.abs(np.concatenate([lower, upper]) - truth)
        ends = ends[np.isfinite(ends)]
        reach = float(np.quantile(ends, 0.98)) if len(ends) else 0.0
        far = 1e3 * (reach or abs(truth) or 1)
        ends = np.clip([lower, upper, np.full(len(order), np.nan)], truth - far, truth + far).T
        thickness = np.clip(110 / max(len(order), 1), 0.5, 2)
        for which, colour in (covers, _COVERS), (~covers, view.looks[str(cell["method"].item())].colour):
            x, y = ends[which].ravel(), np.repeat(height[which], 3)  # one line, which NaN breaks
            axes.plot(x, y, color=colour, linewidth=thickness, solid_capstyle="butt")
        axes.axvline(truth, **_TRUTH)
        axes.axhline(100 * level, color=INK, linestyle=":", linewidth=1)
        axes.set_ylim(0, 101)
        axes.locator_params(axis="x", nbins=4)
        share = f"{100 * covers.mean():.1f}% of {len(order):,} cover" if len(order) else "no intervals"
        lost = f"\n{int(cell['n_failed']):,} not ok" if cell["n_failed"] else ""
        box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5}
        axes.text(0.02, 0.03, share + lost, transform=axes.transAxes, fontsize=8, bbox=box)
        drawn.setdefault(str(cell["parameter"].item()), []).append((axes, truth, reach))
    for column in drawn.values():  # methods share a scale, but for one whose intervals dwarf the others'
        usual = float(np.median([reach for _, _, reach in column]))
        common = max(reach for _, _, reach in column if reach <= 4 * usual)
        for axes, truth, reach in column:
            half = max(1.25 * max(common, reach), 1e-9 * abs(truth)) or 1.0
            axes.set_xlim(truth - half, truth + half)
    legend: dict[str, Artist] = {
        "covers (misses are coloured)": Patch(color=_COVERS),
        "truth": Line2D([], [], **_TRUTH),
        f"nominal {100 * level:g}%": Line2D([], [], color=INK, linestyle=":", linewidth=1),
    }
    return view.finish(figure, f"{100 * level:g}% interval", "centile of |z|", legend, title(place))


def estimates(view: View, store: Store, against: str) -> Figure:
    against = view.dimension(against)
    _note_sample(view, store)
    labels = spread(view.labels(against), 6)
    if left_out := len(view.labels(against)) - len(labels):
        view.notes.append(f"{left_out} more values of {against} are not shown.")
    figure, panels = view.grid([name for name in view.scenario if name != against], size=(3.1, 2.4))
    step = 0.8 / max(len(view.methods), 2)
    for axes, data in panels:
        truths = [
            float(data["truth"].sel({against: x}) if against in data["truth"].dims else data["truth"])
            for x in labels
        ]
        boxes, reaches = [], []
        for i, (label, truth) in enumerate(zip(labels, truths, strict=True)):
            axes.plot([i - 0.48, i + 0.48], [truth, truth], zorder=4, **_TRUTH)
            own = []
            for j, method in enumerate(view.methods):
                cell = data.sel({"method": method, against: label})
                [values] = _ok_fits(view, store, cell, ("estimate",))
                if len(values := values[np.isfinite(values)]):
                    marks = np.quantile(values, [0, 0.025, 0.25, 0.5, 0.75, 0.975, 1])
                    x = i + (j - (len(view.methods) - 1) / 2) * step
                    boxes.append((x, marks, view.looks[method], bool(cell["n_failed"])))
                    own.append(np.abs(marks[[1, 5]] - truth).max())
            # A wild method runs off the panel, so that the others can be seen.
            reaches += [min(max(own), 4 * sorted(own)[(len(own) - 1) // 2])] if own else []
        half = max(1.7 * max(reaches, default=0), 1e-9 * max(map(abs, truths))) or 1.0
        low, high = min(truths) - half, max(truths) + half
        for x, marks, look, lost in boxes:
            _box(
                axes,
                x,
                0.75 * step,
                np.clip(marks, low, high),
                (marks[0] < low, marks[-1] > high),
                look,
                lost,
            )
        axes.set(xlim=(-0.5, len(labels) - 0.5), ylim=(low - 0.06 * half, high + 0.06 * half))
        axes.set_xticks(range(len(labels)), [f"{label:.6g}" for label in labels])
    legend = view.key() | {method: Patch(color=view.looks[method].colour) for method in view.methods}
    legend["truth"] = Line2D([], [], **_TRUTH)
    legend["extreme"] = Line2D([], [], color=GREY, marker=".", linestyle="")
    legend["extreme off the scale"] = Line2D([], [], color=GREY, marker="^", markersize=4, linestyle="")
    return view.finish(figure, against, "estimate", legend)


def _box(
    axes: Axes, x: float, width: float, marks: NDArray, off: tuple[bool, bool], look: Look, lost: bool
) -> None:
    """Quartiles, whiskers over the middle 95%, and the two extremes."""
    least, low, first, median, third, high, most = marks
    face = "white" if lost else look.colour
    axes.plot([x, x], [low, high], color=look.colour, linewidth=1, zorder=1)
    axes.bar(x, third - first, width, first, color=face, edgecolor=look.colour, linewidth=1, zorder=2)
    axes.plot(
        [x - width / 2, x + width / 2],
        [median] * 2,
        color=look.colour if lost else "white",
        linewidth=1,
        solid_capstyle="butt",
    )
    for value, beyond, arrow in zip((least, most), off, "v^", strict=True):
        axes.plot(x, value, arrow if beyond else ".", color=look.colour, markersize=4)


def _note_sample(view: View, store: Store) -> None:
    if store.layout.replicates > MOST_REPLICATES:
        view.notes.append(f"The first {MOST_REPLICATES:,} of {store.layout.replicates:,} replicates.")


def _ok_fits(view: View, store: Store, cell: xr.Dataset, names: tuple[str, ...]) -> list[NDArray[np.float64]]:
    """One parameter's values in the ok fits among the first replicates of a cell."""
    layout = store.layout
    axes = zip(("method", *view.scenario), layout.axes.values(), strict=True)
    position = tuple(labels.index(cell[name].item()) for name, labels in axes)
    count = -(-min(MOST_REPLICATES, layout.replicates) // layout.block_length)
    blocks = [store.read(Block(position, number), names) for number in range(count)]
    ok = np.flatnonzero(np.concatenate([block["status"] for block in blocks])[:MOST_REPLICATES] == OK)
    column = layout.parameters.index(cell["parameter"].item())
    return [np.concatenate([block[name][:, column] for block in blocks])[ok] for name in names]
