"""The places at which a state in space is asked for."""

import numpy as np
from numpy.typing import ArrayLike

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError
from data2ld.engine.language.fields import Fields


def read_places(space: Fields | None, places: ArrayLike | None, count: int = 0) -> Array:
    """By default, `count` of them over the domain."""
    if not space:
        raise InputError("places are for a model with [space]. Leave them out.")
    name, low, high = space.domain
    try:
        found = (
            np.linspace(low, high, count) if places is None else np.atleast_1d(np.asarray(places, np.float64))
        )
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim != 1 or not len(found):
        raise InputError(f"places: give a list of one or more values of {name}.")
    for place in (found.min(), found.max()):
        space.domain.check(place, f"places: {name} = {place:g}")
    return found
