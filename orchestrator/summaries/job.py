"""Summarise a store as a Dask graph over its chunks."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from numpy.typing import NDArray

from data2ld.orchestrator.campaign.campaign import Campaign
from data2ld.orchestrator.campaign.history import mixed_code
from data2ld.orchestrator.summaries import measures, tiles
from data2ld.orchestrator.summaries.catalogue import (
    FLAGS,
    MEASURES,
    dimension_name,
    dimensions,
    keeping_names,
)
from data2ld.orchestrator.summaries.reference import reference
from data2ld.orchestrator.summaries.tiles import ChangedError
from data2ld.storage import StoreError
from data2ld.storage.internal import (
    Location,
    Store,
    StoreFaultError,
    saved_summary,
    with_estimator,
    write_summary,
)

if TYPE_CHECKING:
    from distributed import Client

_MOST_THREADS = 4  # each holds a tile
_ATTEMPTS = 3


def summarise(store: Location, client: "Client | None" = None) -> xr.Dataset:
    """The performance measures of the fits that a store holds now, finished or not.

    A saved summary is returned if it covers exactly those fits. Otherwise one is computed, and saved as the
    store's `summary` group unless the store is read-only or a run is writing to it. The tasks run on
    `client` if its workers can read the store, and otherwise in this process.
    """
    opened = Store(store)
    opened.require_metadata()
    saved = saved_summary(opened)
    if saved is not None and MEASURES.keys() <= saved.variables.keys():
        opened.verify()
        return with_estimator(saved)
    fingerprint = opened.fingerprint()
    summary = compute_summary(store, client)
    with suppress(StoreFaultError):  # a full disk need not keep the numbers from the user
        write_summary(store, summary, fingerprint)
    return with_estimator(summary)


def compute_summary(store: Location, client: "Client | None" = None) -> xr.Dataset:
    """The summary, from the fits alone and without saving it."""
    if client is not None and client.nthreads():
        from distributed import KilledWorker

        # Sending fits to workers that cannot read them would cost more than reducing them here.
        with suppress(ChangedError, StoreError, OSError, KilledWorker):
            return _compute(Store(store), scheduler=client.get)
    for _ in range(_ATTEMPTS):
        with suppress(ChangedError):
            return _compute(Store(store), scheduler="threads", num_workers=min(CPU_COUNT, _MOST_THREADS))
    raise StoreFaultError(f"{store} kept being rewritten while it was read. Try again in a moment.")


def _compute(store: Store, **scheduling: Any) -> xr.Dataset:
    store.require_metadata()
    layout, keys = store.layout, store.attributes["campaign"]
    campaign, null = Campaign(**keys), keys.get("null", {})
    reducer = tiles.Reducer(store, FLAGS, null, layout.replicates)
    parts = dask.compute(*reducer.graphs(tiles.settings_of(layout)), **scheduling)

    bound, notes = reference(campaign, layout)
    arrays = {"bound": bound}
    for name in parts[0]:
        arrays[name] = np.concatenate([part[name] for part in parts], dimensions(name, ["*"]).index("*"))
    arrays |= measures.efficiency(bound, arrays["rmse"], arrays["rmse_mcse"])
    attributes = {"name": campaign.name, "level": campaign.level, "replicates": layout.replicates}
    attributes |= {"real": int(bool(layout.datasets)), **notes}
    attributes |= {"null": list(null), "null_values": list(null.values())}
    attributes["code_note"] = " ".join(mixed_code(store.attributes, "STORE"))  # a path may name its user
    for axis in "method", "model", "scenario":  # the store sorts their labels
        attributes[f"{axis}s"] = [] if axis in layout.swept else list(campaign.grid.get(axis, ()))
    return _label(store, arrays).assign_attrs(attributes)


def _label(store: Store, arrays: dict[str, NDArray]) -> xr.Dataset:
    """`arrays` have an axis for the settings and one for the models."""
    layout = store.layout
    coordinates = {dimension_name(name): np.array(labels) for name, labels in layout.axes.items()}
    grid = list(coordinates)[1:]
    settings = [dimension_name(name) for name in tiles.setting_axes(layout)]
    computed = [*settings, *(name for name in grid if name not in settings)]
    coordinates |= {"versus": coordinates["method"]}
    coordinates |= {"parameter": np.array(layout.parameters), "state": np.array(layout.states)}

    def variable(name: str, **attributes: str) -> xr.Variable:
        dims = dimensions(name, computed)
        content = arrays[name].reshape([len(coordinates[dimension]) for dimension in dims])
        return xr.Variable(dims, content, attributes).transpose(*dimensions(name, grid))

    dims = (*map(dimension_name, layout.truth_axes), "parameter")
    variables = {"truth": xr.Variable(dims, store.truth().copy(), {"long_name": "True value"})}
    for name, measure in MEASURES.items():
        variables[name] = variable(name, long_name=measure.title)
        if measure.denominator:
            variables[name].attrs["denominator"] = measure.denominator
            variables[f"{name}_mcse"] = variable(f"{name}_mcse", long_name=f"Monte Carlo SE of {name}")
    return xr.Dataset(variables, coordinates).rename(keeping_names(layout.swept))
