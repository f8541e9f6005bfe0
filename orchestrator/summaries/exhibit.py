"""A table of text, which the terminal, LaTeX and HTML all render."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from data2ld.engine.internal import columns


class Row(NamedTuple):
    label: str
    cells: list[str]  # each is a number, then perhaps its (MCSE), its [median measure] and its marks


class Column(NamedTuple):
    item: str
    label: str  # on the dimension that runs across


@dataclass(frozen=True)
class Exhibit:
    title: str
    columns: list[Column]
    groups: list[tuple[str, list[Row]]]
    notes: list[str]
    across: str = ""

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
        widths = [
            max(map(columns, (head.label, *body))) for head, body in zip(self.columns, cells, strict=True)
        ]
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
