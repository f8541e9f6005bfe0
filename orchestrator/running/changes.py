"""How a campaign, or the code that computes it, differs from what a store records."""

import hashlib
import json
import math
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from data2ld.engine.internal import numerics_digest
from data2ld.orchestrator.campaign.campaign import Campaign

_NUMERICAL_PACKAGES = ("data2ld", "numpy", "scipy", "numba", "llvmlite")
_OTHER_PACKAGES = ("dask", "distributed", "xarray", "zarr")
_MOST_SHOWN = 5


def present_code() -> dict[str, Any]:
    """The store's attributes `versions` and `numerics`."""
    versions = {name: version(name) for name in (*_NUMERICAL_PACKAGES, *_OTHER_PACKAGES)}
    orchestrator = Path(__file__).parents[1]
    files = sorted(
        path for folder in ("campaign", "sources") for path in (orchestrator / folder).glob("*.py")
    )
    simulation = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    return {
        "versions": {**versions, "python": platform.python_version()},
        "numerics": {"engine": numerics_digest()[:16], "simulation": simulation.hexdigest()[:16]},
    }


def code_of(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """What identifies the code of a store."""
    digests = {module: source["digest"] for module, source in attributes["sources"].items()}
    return {key: attributes[key] for key in ("versions", "numerics")} | {"sources": digests}


def code_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The differences between two sets of attributes that could change a fit."""
    return library_changes(old, new) + [f"the source of {module}" for module in edited_modules(old, new)]


def library_changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Those in data2ld and in what it computes with."""
    changes = [
        f"{name} {old['versions'].get(name)} -> {new['versions'][name]}"
        for name in _NUMERICAL_PACKAGES
        if old["versions"].get(name) != new["versions"][name]
    ]
    return changes + [
        f"the source of data2ld's {part}"
        for part, digest in new["numerics"].items()
        if old["numerics"].get(part) != digest
    ]


def edited_modules(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    sources = old.get("sources", {})
    return [name for name, source in sources.items() if source["digest"] != new["sources"][name]["digest"]]


def listed(changes: list[str]) -> str:
    more = len(changes) - _MOST_SHOWN
    return "; ".join(changes[:_MOST_SHOWN]) + (f"; and {more} more" if more > 0 else "")


def forbidden_changes(old: Campaign, new: Campaign) -> list[str]:
    """Every difference but growth: more replicates, more values along an axis, or a finer precision."""
    before, after = old.to_dict(), new.to_dict()
    changes = []
    if new.replicates < old.replicates:
        changes.append(f"replicates: {old.replicates} -> {new.replicates}")
    for axis in old.grid | new.grid:
        if axis not in old.grid:
            changes.append(f"grid.{axis} is a new dimension")
        elif lost := [label for label in old.grid[axis] if label not in new.grid.get(axis, ())]:
            changes.append(f"grid.{axis} lacks {_shown(lost)}")
    if new.precision and not _is_finer(new.precision, old.precision):
        changes.append(f"precision: {_shown(old.precision or None)} -> {_shown(new.precision)}")
    for keys in (before, after):
        for key in ("replicates", "grid", "precision", "null"):
            keys.pop(key, None)
    for table in ("methods", "models", "scenarios"):
        common = before.get(table, {}).keys() & after.get(table, {}).keys()
        for keys in (before, after):
            keys[table] = {label: keys[table][label] for label in sorted(common)}
    if old.precision and old.null != new.null:  # the settings may have stopped on it
        changes.append(f"null: {_shown(old.null or None)} -> {_shown(new.null or None)}")
    changes += _differences(before, after, "")
    for label in () if changes else old.models:
        if (old.estimands(label), old.models[label].states) != (
            new.estimands(label),
            new.models[label].states,
        ):
            changes.append(
                f"the parameters' order: {_shown(old.estimands(label))} -> {_shown(new.estimands(label))}"
            )
    return changes


def _is_finer(new: Mapping[str, float], old: Mapping[str, float]) -> bool:
    """Or the same. No target at all is the finest, since then every replicate is run."""
    return bool(old) and all(new.get(name, math.inf) <= target for name, target in old.items())


def _differences(old: Any, new: Any, place: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}".lstrip("."))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, f"{place}[{position}]")
    elif old != new and _shown(old) != _shown(new):  # a tuple equals its list, and NaN itself
        yield f"{place}: {_shown(old)} -> {_shown(new)}"
    elif old != new and json.dumps(old, default=str) != json.dumps(new, default=str):
        yield f"{place} differs"


def _shown(value: Any) -> str:
    text = "unset" if value is None else json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 80 else text[:77] + "..."
