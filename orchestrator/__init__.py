"""Simulation campaigns: specify, run, follow and summarise them.

Names are imported when first used, so that a Dask worker, which only passes batches to a child process,
and commands such as `data2ld status` do not load the engine.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from data2ld.orchestrator._campaign import Campaign

__all__ = [
    "Campaign",
]

_MODULES = {
    "Campaign": "_campaign",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
