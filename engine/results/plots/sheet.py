"""The separate fits of many groups on one sheet."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import TYPE_CHECKING

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from data2ld.engine.data.observations import Experiment
from data2ld.engine.results.canvas import INK, VERMILION, abridge, finish, panels
from data2ld.engine.results.plots import marks
from data2ld.engine.results.plots.common import choose, has_estimates

if TYPE_CHECKING:
    from data2ld.engine.results.groups import GroupFits
    from data2ld.engine.results.result import FitResult

_MOST_PANELS = 48


def _draw(axes: Axes, result: "FitResult", run: Experiment, name: str) -> dict[str, Artist]:
    drawn = marks.samples(axes, run.series[name])
    if has_estimates(result):
        curve = result.predict(experiment=run.label).sel(state=name)
        drawn |= marks.bands(axes, curve, f"{100 * result.level:g}%", True)
    axes.set_ylabel(abridge(name, 16), fontsize=9)
    return drawn | marks.doses(axes, run.doses, (float(axes.dataLim.x0), float(axes.dataLim.x1)))


def _series(fits: "GroupFits", label: str) -> list[tuple[str, Experiment | None, str]]:
    """A group with no fit has one empty panel."""
    if (result := fits._fitted(label)) is None:
        return [(label, None, "")]
    return [(label, run, name) for run in result.observations.experiments for name in run.series]


def sheet(fits: "GroupFits", chosen: Sequence[str] | None, doubted: Sequence[str]) -> Figure:
    labels, first = choose("group", chosen, list(fits)), set(doubted)
    by_need = sorted(labels, key=lambda label: label not in first)
    wanted = list(islice((x for label in by_need for x in _series(fits, label)), _MOST_PANELS))
    place = {label: k for k, label in enumerate(labels)}
    wanted.sort(key=lambda panel: place[panel[0]])
    across = min(math.ceil(math.sqrt(len(wanted))), 6)
    figure, every = panels(len(wanted), across, (2.7, 2.0))
    legend: dict[str, Artist] = {}
    for k, (axes, (label, run, name)) in enumerate(zip(every, wanted, strict=True)):
        result, status = fits._fitted(label), fits[label].status
        note = f": {status.replace('_', ' ')}" if status != "ok" else ": warning" * (label in first)
        whose = abridge(f"{fits.column} {label}" + (f", {run.label}" if run and run.label else ""), 22)
        axes.set_title(whose + note, fontsize=9, color=VERMILION if note else INK)
        if run is None or result is None:
            axes.set(xticks=[], yticks=[])
            continue
        legend |= _draw(axes, result, run, name)
        if k >= len(wanted) - across:
            axis = result.observations.axis
            axes.set_xlabel(abridge(axis.name + (f" ({axis.unit})" if axis.unit else ""), 28), fontsize=9)
    if left_out := len(labels) - len({label for label, _, _ in wanted}):
        figure.suptitle(
            f"{left_out:,} more groups are not shown: choose with groups", color=VERMILION, fontsize=10
        )
    return finish(figure, legend)
