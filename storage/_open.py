"""Opening a store with xarray."""

import shlex
from typing import TYPE_CHECKING, Any

from data2ld.storage._errors import StoreError, StoreFaultError
from data2ld.storage._files import Location
from data2ld.storage._store import Store

if TYPE_CHECKING:
    import xarray as xr


def open_fits(store: Location) -> "xr.Dataset":
    """Every fit of a campaign, read lazily. During a run, those with `status` 0 are still to come."""
    opened = Store(store)
    opened.require_metadata()
    try:
        return _open(opened, chunks={})
    except (RuntimeError, ValueError) as error:
        raise opened.damage("a coordinate") from error


def open_summary(store: Location) -> "xr.Dataset":
    """The summary of a campaign, in memory. It covers exactly the fits that the store now holds."""
    opened = Store(store)
    opened.require_metadata()
    summary = saved_summary(opened)
    if summary is None:
        name = opened.files.name
        kind = StoreFaultError if "summary" in opened.nodes else StoreError
        raise kind(
            f"{name} holds no intact summary of its present fits. "
            f"Call data2ld.orchestrator.summarise, or run: data2ld summary {shlex.quote(name)}"
        )
    return summary


def saved_summary(store: Store) -> "xr.Dataset | None":
    """The summary, or None if there is none or it is damaged."""
    if "summary" not in store.nodes:
        return None
    try:
        summary = _open(store, group="summary", chunks=None).load()
    except (KeyError, RuntimeError, ValueError):
        return None
    # Zarr reads a chunk that is lost, or that a writer dropped just now, as if it were blank.
    folders = [f"summary/{name}" for name, variable in summary.variables.items() if variable.size]
    whole = all(any(name.startswith("c") for name in store.files.names(folder)) for folder in folders)
    return summary if whole else None


def _open(store: Store, **options: Any) -> "xr.Dataset":
    import xarray as xr

    dataset: xr.Dataset = xr.open_zarr(store.files.address, consolidated=True, zarr_format=3, **options)
    return dataset
