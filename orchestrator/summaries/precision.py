"""How far a setting is from the Monte Carlo errors that its campaign asks for."""

from collections.abc import Mapping, Sequence

import numpy as np

from data2ld.orchestrator.summaries.catalogue import FLAGS, MEASURES
from data2ld.orchestrator.summaries.measures import SHARES
from data2ld.orchestrator.summaries.moments import Floats, quiet
from data2ld.orchestrator.summaries.tiles import Position, Reducer, setting_axes
from data2ld.storage.internal import Store

# Each measure that can have a target, with the measure in whose units the target is; None for its own.
TARGETS: dict[str, str | None] = {
    **dict.fromkeys([*SHARES, "relative_bias"]),
    **{name: name for name in ("rmse", "mae", "median_abs_error", "empirical_se", "width", "curve_rmse")},
    **dict.fromkeys(["bias", "median_bias"], "empirical_se"),
}
_ADDED = 2  # to the count of each outcome, so that a share near 0 or 1 does not stop a setting by luck


def shortfall(store: Store, cells: Sequence[Position], stop: int, targets: Mapping[str, float]) -> float:
    """The factor by which a setting's first `stop` replicates must grow: its targets are met at 1 or less.

    `cells` are those of one setting. The worst method, model and parameter decides. A measure that has no
    value, for want of a truth or of ok fits, holds nothing up; one that rests on a single fit does.
    """
    places = dict(zip(store.layout.axes, cells[0], strict=True))
    setting = tuple(places[name] for name in setting_axes(store.layout))
    [graph] = Reducer(store, FLAGS, store.attributes["campaign"].get("null", {}), stop).graphs([setting])
    found = graph.compute(scheduler="synchronous")
    return max((_worst(found, name) / target) ** 2 for name, target in targets.items())


@quiet
def _worst(found: Mapping[str, Floats], name: str) -> float:
    value, error = found[name], found[f"{name}_mcse"]
    if name in SHARES:
        n = found[str(MEASURES[name].denominator)]
        n = n.reshape(n.shape + (1,) * (value.ndim - n.ndim))
        share = (n * value + _ADDED) / (n + 2 * _ADDED)
        error = np.sqrt(share * (1 - share) / n)
    elif unit := TARGETS[name]:
        error = np.where(error == 0, 0.0, error / found[unit])
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max(where=np.isfinite(value), initial=0.0))
