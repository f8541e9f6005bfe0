"""Fit one data set. The engine keeps no state between calls."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from data2ld.engine.base.errors import InputError

if TYPE_CHECKING:
    from data2ld.engine.fitting.each import fit_each
    from data2ld.engine.fitting.single import fit
    from data2ld.engine.language.model import Model
    from data2ld.engine.methods import NLS, PC, SA, SFT, Data2LD, Estimate, Problem
    from data2ld.engine.results.comparison import compare
    from data2ld.engine.results.groups import GroupFits
    from data2ld.engine.results.result import FitResult
    from data2ld.engine.results.simulation import simulate

__all__ = [
    "NLS",
    "PC",
    "SA",
    "SFT",
    "Data2LD",
    "Estimate",
    "FitResult",
    "GroupFits",
    "InputError",
    "Model",
    "Problem",
    "compare",
    "fit",
    "fit_each",
    "simulate",
]

_HOMES = {
    "fit": "fitting.single",
    "fit_each": "fitting.each",
    "GroupFits": "results.groups",
    "Model": "language.model",
    "FitResult": "results.result",
    "compare": "results.comparison",
    "simulate": "results.simulation",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that what only reads a store never loads Numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES.get(name, 'methods')}"), name)


def __dir__() -> list[str]:
    return __all__
