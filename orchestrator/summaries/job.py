"""Summarise a store as a Dask graph over its chunks."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from numpy.typing import NDArray

from data2ld.orchestrator.campaign.campaign import Campaign
from data2ld.orchestrator.summaries import measures, tiles
from data2ld.orchestrator.summaries.catalogue import MEASURES, dimension_name, dimensions
from data2ld.orchestrator.summaries.moments import Floats
from data2ld.orchestrator.summaries.tiles import ChangedError, Tile, plan, read_truth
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
    if saved is not None and MEASURES.keys() <= saved.keys():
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
    from data2ld.orchestrator.sources.simulation import Scenario, bound_note  # only here, for it loads Numba

    store.require_metadata()
    layout, keys = store.layout, store.attributes["campaign"]
    campaign, truth = Campaign(**keys), read_truth(store)
    groups = [
        _reduce([Tile.cut(store, scenarios, numbers) for numbers in ranges], truth)
        for scenarios, ranges in plan(layout)
    ]
    parts = dask.compute(*groups, **scheduling)

    cells = [layout.labels((0, *scenario)) for scenario in np.ndindex(layout.shape[1:])]
    arrays = {"bound": np.stack([Scenario(campaign, cell).bound() for cell in cells])}
    for name in parts[0]:
        arrays[name] = np.concatenate([part[name] for part in parts], dimensions(name, ["*"]).index("*"))
    arrays |= measures.efficiency(arrays["bound"], arrays["rmse"], arrays["rmse_mcse"])
    attributes = {"name": campaign.name, "level": campaign.level, "replicates": layout.replicates}
    attributes["methods"] = list(campaign.grid["method"])
    return _label(store, arrays, truth).assign_attrs(attributes, bound_note=bound_note(campaign))


def _reduce(group: Sequence[Tile], truth: Floats) -> Delayed:
    """The measures of one group of scenarios. Over several tiles they take two passes."""
    own_truth = np.stack([truth[scenario[2:]] for scenario in group[0].scenarios])
    mean = None
    if len(group) > 1:
        mean = delayed(measures.mean_estimate)([delayed(partial(tiles.centre, tile))() for tile in group])
    return delayed(tiles.finish)([delayed(partial(tiles.tally, tile, own_truth))(mean) for tile in group])


def _label(store: Store, arrays: dict[str, NDArray], truth: Floats) -> xr.Dataset:
    layout = store.layout
    axes = {dimension_name(name): np.array(labels) for name, labels in layout.axes.items()}
    scenario = list(axes)[1:]
    coordinates = axes | {"versus": axes["method"]}
    coordinates |= {"parameter": np.array(layout.parameters), "state": np.array(layout.states)}
    variables = {
        "truth": xr.Variable((*scenario[2:], "parameter"), truth.copy(), {"long_name": "True value"})
    }
    for name, measure in MEASURES.items():
        dims = dimensions(name, scenario)
        shape = [len(coordinates[dimension]) for dimension in dims]
        variables[name] = xr.Variable(dims, arrays[name].reshape(shape), {"long_name": measure.title})
        if measure.denominator:
            variables[name].attrs["denominator"] = measure.denominator
            mcse = arrays[f"{name}_mcse"].reshape(shape)
            variables[f"{name}_mcse"] = xr.Variable(dims, mcse, {"long_name": f"Monte Carlo SE of {name}"})
    return xr.Dataset(variables, coordinates)
