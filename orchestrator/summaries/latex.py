"""Tables as LaTeX. They need the booktabs package."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

from data2ld.engine.internal import printable
from data2ld.orchestrator.summaries.tables import Exhibit

_ROOM = 82  # characters of \footnotesize that the text block of the article class holds
_ROWS = 42  # that its page holds, below a caption

_SPECIAL = {
    **{c: f"\\{c}" for c in "&%$#_{}"},
    **{c: f"{{{c}}}" for c in "[]*-'"},  # braces stop these joining what precedes them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "×": r"$\times$",
    "−": "$-$",
}
_GREEK = {letter: unicodedata.name(letter).split()[-1].lower() for letter in "αβγδεζηθικμνξπρστυφχψω"}
_GREEK |= {letter: unicodedata.name(letter).split()[-1].title() for letter in "ΓΔΘΞΠΣΥΦΨΩ"}
_SPECIAL |= {letter: f"$\\{name}$" for letter, name in (_GREEK | {"λ": "lambda", "Λ": "Lambda"}).items()}


def as_latex(heading: str, tables: Sequence[Exhibit]) -> str:
    lines = [r"% Needs \usepackage{booktabs}."]
    for table in tables:
        if not table.columns:
            lines += ["", f"% {table.title}. {' '.join(table.notes)}"]
            continue
        margin = min(max(len(row.label) for row in table.rows()), 30)
        for part in (page for wide in table.split(_ROOM - margin) for page in _pages(wide)):
            caption = escape(" ".join([f"{table.title}.", heading, *table.notes]))
            lines += ["", r"\begin{table}[htbp]", r"\centering\footnotesize\setlength{\tabcolsep}{3pt}"]
            lines += [rf"\caption{{{caption}}}", r"\smallskip", *_tabular(part), r"\end{table}"]
    return "\n".join(lines) + "\n"


def escape(text: str) -> str:
    return "".join(_SPECIAL.get(c, c) for c in printable(text))


def _pages(table: Exhibit) -> Iterator[Exhibit]:
    together = max(_ROWS // (len(table.groups[0][1]) + 2), 1)
    for first in range(0, len(table.groups), together):
        yield replace(table, groups=table.groups[first : first + together])


def _tabular(table: Exhibit) -> Iterator[str]:
    spans, count = table.spans(), len(table.columns)
    yield rf"\begin{{tabular}}{{l{'r' * count}}}"
    yield r"\toprule"
    yield "".join(rf" & \multicolumn{{{len(span)}}}{{c}}{{{escape(item)}}}" for item, span in spans) + r" \\"
    yield "".join(rf"\cmidrule(lr){{{span[0] + 2}-{span[-1] + 2}}}" for _, span in spans)
    yield " & ".join(["$N$", *(column.n for column in table.columns)]) + r" \\"
    for heading, rows in table.groups:
        yield r"\midrule"
        name = r"$\sigma$" + escape(heading.removeprefix("sigma"))
        yield rf"\multicolumn{{{count + 1}}}{{l}}{{{name}}} \\"
        for row in rows:
            yield " & ".join([escape(row.label), *map(_number, row.cells)]) + r" \\"
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _number(cell: str) -> str:
    body = cell.rstrip("*#")
    marks = cell[len(body) :].replace("#", r"\#")
    marks = rf"\rlap{{$^{{{marks}}}$}}" if marks else ""
    if body == "-":
        return f"--{marks}"
    body = re.sub(r"e([-+]?\d+)", lambda power: rf"{{\times}}10^{{{int(power[1])}}}", body)
    return "$" + body.replace("inf", r"\infty").replace(" ", r"\,") + "$" + marks
