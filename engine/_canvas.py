"""What every figure shares: colours, a grid of panels, and labels that stay text.

Figures are made without pyplot and without changing rcParams, so they need no display and leave the
caller's own plots alone.
"""

import io
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from data2ld.engine._text import printable

# The palette of Okabe and Ito, which the common kinds of colour blindness can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
INK, GREY = "#222222", "#888888"


class _Figure(Figure):
    """A notebook shows a plain Figure only once pyplot has been started."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure, dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def panels(count: int, across: int, size: tuple[float, float], **sharing: Any) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in rows of `across`, each of `size` inches."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure = _Figure(figsize=(max(across * size[0] + 0.5, 5.5), down * size[1] + 0.9), layout="constrained")
    axes = list(figure.subplots(down, across, squeeze=False, **sharing).flat)
    for unused in axes[count:]:
        unused.remove()
    for panel in axes[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, axes[:count]


def shorten(label: str, length: int = 40) -> str:
    """`label`, without its middle if it is long: labels tend to differ at their ends."""
    label = printable(label)
    return label if len(label) <= length else f"{label[: length // 2 - 1]}…{label[-(length // 2) :]}"


def _legend_width(labels: list[str], down: int) -> float:
    """In inches, roughly. The first columns of a legend take the odd entries."""
    columns = np.array_split([len(label) for label in labels], math.ceil(len(labels) / down))
    return float(sum(0.6 + 0.072 * column.max() for column in columns))


def finish(figure: Figure, legend: Mapping[str, Artist] | None = None) -> Figure:
    """Add the legend below the panels, and keep Matplotlib from reading any label as TeX."""
    if legend:
        labels = [shorten(label, 60) for label in legend]
        down = next(
            (n for n in range(1, len(labels)) if _legend_width(labels, n) <= figure.get_figwidth()),
            len(labels),
        )
        figure.set_figheight(figure.get_figheight() + 0.22 * (down - 1))
        box = figure.legend(
            legend.values(),
            ["-"] * len(labels),  # the real ones follow, for a legend may drop a label that starts with _
            loc="outside lower center",
            ncols=math.ceil(len(labels) / down),
            frameon=False,
            fontsize=9,
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set_text(label)
    offsets = {axis.get_offset_text() for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)}
    for text in figure.findobj(Text):
        if text not in offsets and not text.get_text().startswith(r"$\mathdefault"):
            text.set(parse_math=False, usetex=False)
    return figure
