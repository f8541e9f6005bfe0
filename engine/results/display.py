"""A fit as a table for the terminal and for notebooks. Imports nothing heavy: every `print` comes here."""

import math
import textwrap
from collections.abc import Mapping
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING

from data2ld.engine.base.text import align, printable, with_error

if TYPE_CHECKING:
    from data2ld.engine.data.observations import TimeAxis
    from data2ld.engine.results.result import FitResult

_WIDTH = 80
_NAMES = {"gcv": "GCV", "smoother_df": "smoother df", "ess": "effective sample size", "rhat": "split R-hat"}


def as_text(result: "FitResult") -> str:
    facts = _facts(result)
    indent = max(len(name) for name, _ in facts) + 2
    paragraphs = [
        [*_wrap(_headline(result), "", 2), *(f"  {printable(text)}" for text in result.model.equations)],
        align(_rows(result)),
        [line for name, value in facts for line in _wrap(value, printable(name).ljust(indent), indent)],
        [line for warning in result.warnings for line in _wrap(warning, "Warning: ", 2)],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def as_html(result: "FitResult") -> str:
    def row(cells: tuple[str, ...] | list[str], tag: str, side: str) -> str:
        rest = "".join(f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell in cells[1:])
        return f'<tr><th style="text-align:left">{escape(cells[0])}</th>{rest}</tr>'

    header, *body = _rows(result)
    equations = "\n".join(result.model.equations)
    return (
        # The classes keep MathJax from reading a user's dollar signs as mathematics.
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(_headline(result))}</strong></p><pre>{escape(equations)}</pre>"
        f"<table><thead>{row(header, 'th', 'right')}</thead>"
        f"<tbody>{''.join(row(cells, 'td', 'right') for cells in body)}</tbody></table>"
        f"<table>{''.join(row(fact, 'td', 'left') for fact in _facts(result))}</table>"
        + "".join(f"<p><strong>Warning:</strong> {escape(warning)}</p>" for warning in result.warnings)
        + "</div>"
    )


def _wrap(text: str, lead: str, indent: int) -> list[str]:
    return textwrap.wrap(
        printable(text), _WIDTH, initial_indent=lead, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def _headline(result: "FitResult") -> str:
    status = str(result.status).replace("_", " ")
    if status == "ok":
        return f"Fit by {result.method}: ok"
    return f"Fit by {result.method}: {status.upper()}" + (f". {result.message}" if result.message else "")


def _rows(result: "FitResult") -> list[list[str]]:
    percent = f"{100 * result.level:g}%"
    rows = [["parameter", "estimate", "std. error", f"{percent} lower", f"{percent} upper"]]
    intervals = result.interval(result.level)
    for name, estimate in result.estimate.items():
        rows.append([name, *_numbers(estimate, result.stderr[name], *intervals[name])])
    for name, value in result.model._system.fixed.items():
        rows.append([name, f"{value:.10g}", "fixed", "", ""])
    for name, (estimate, stderr) in result.initial.items():
        rows.append([name, *_numbers(estimate, stderr), "", ""])
    return rows


def _numbers(estimate: float, stderr: float, *ends: float) -> list[str]:
    cells = [with_error(value, stderr) for value in (estimate, stderr, *ends)]
    if math.isinf(stderr):
        cells[1] = "undetermined"
    return cells


def _facts(result: "FitResult") -> list[tuple[str, str]]:
    observations = result.observations
    used = f"{result.n_observations:,} used, {result.n_missing:,} missing"
    if len(observations.experiments) > 1:
        used += f", in {len(observations.experiments)} experiments"
    facts = [("observations", used)]
    if observations.axis.origin or observations.axis.unit:
        facts.append(("time", time_label(observations.axis)))
    facts += [("noise SD", _value(result.noise_sd)), ("RSS", _value(result.rss)), ("df", _value(result.df))]
    for key, value in result.diagnostics.items():
        text = rho_text(value) if key == "rho" and isinstance(value, float) else _value(value)
        facts.append((_NAMES.get(key, key.replace("_", " ")), text))
    return [(name, text) for name, text in facts if text]


def time_label(axis: "TimeAxis") -> str:
    """The time column's name, with its unit and origin if it held dates."""
    detail = " ".join(filter(None, [axis.unit, axis.origin and f"since {axis.origin}"]))
    return f"{axis.name} ({detail})" if detail else axis.name


def rho_text(rho: float) -> str:
    return f"1 - {1 - rho:.3g}" if 0.9999 < rho < 1 else f"{rho:.6g}"


def _value(value: object) -> str:
    """A scalar or a short collection of them; empty for whatever is too long for a table."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        return "" if math.isnan(value) else f"{float(value):.5g}"
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {text}" for key, item in value.items() if (text := _value(item)))
    if isinstance(value, list | tuple) and len(value) <= 8:
        return ", ".join(filter(None, map(_value, value)))
    return ""
