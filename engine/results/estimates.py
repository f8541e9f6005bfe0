"""The parameters and derived quantities of one fit, with intervals of each kind, computed on demand."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from data2ld.engine.base.arrays import Array
from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.base.status import OK
from data2ld.engine.inference.derived import derived_names
from data2ld.engine.inference.doubts import listed
from data2ld.engine.inference.fits import Fits
from data2ld.engine.results.derived import Derived, estimate_derived
from data2ld.engine.results.intervals import REPLICATES, Intervals, Limits

if TYPE_CHECKING:
    import pandas as pd

KINDS = ("wald", "profile", "bootstrap")


def check_kind(kind: Any) -> str:
    if (word := str(kind).strip().lower()) not in KINDS:
        raise InputError(f"There is no kind of interval {kind!r}. {suggest(word, KINDS)}")
    return word


class Estimates:
    def __init__(self, fits: Fits, method: str, seed: int) -> None:
        self._fits, self._method, self._seed = fits, method, seed
        self._limits: dict[tuple[float, str], Limits] = {}

    @cached_property
    def names(self) -> tuple[str, ...]:
        return (*self._fits.sample.design.parameters, *derived_names(self._fits.sample.design))

    @cached_property
    def derived(self) -> Derived:
        return estimate_derived(self._fits)

    @cached_property
    def _replicates(self) -> Array:
        return Intervals(self._fits, self.derived, self._method).replicates(REPLICATES, self._seed)

    def limits(self, level: float, kind: str) -> Limits:
        if (level, kind) not in self._limits:
            self._limits[level, kind] = self._find(level, kind)
        return self._limits[level, kind]

    @np.errstate(all="ignore")
    def _find(self, level: float, kind: str) -> Limits:
        if kind == "wald":
            lower, upper = np.concatenate([self._fits.interval(level), self.derived.interval(level)], axis=2)[
                :, 0
            ]
            return Limits(lower, upper, [])
        if self._fits.verdicts.status[0] != OK:
            unknown = np.full(len(self.names), np.nan)
            return Limits(unknown, unknown, [f"The fit is not ok, so it has no {kind} intervals."])
        intervals = Intervals(self._fits, self.derived, self._method)
        return intervals.profile(level) if kind == "profile" else intervals.bootstrap(level, self._replicates)

    def profiles(self, level: float) -> "pd.DataFrame":
        import pandas as pd

        found = self.limits(level, "profile")
        if found.paths is None:
            raise InputError(f"The fit is not ok, so it has no profiles: {self._fits.verdicts.messages[0]}")
        value, t = np.concatenate([np.empty((0, 2)), *found.paths]).T
        return pd.DataFrame(
            {"name": np.repeat(self.names, [len(x) for x in found.paths]), "value": value, "t": t}
        )

    def warnings(self, level: float, kind: str, row: int = 0) -> list[str]:
        found, names = [], np.array(self.names[len(self._fits.sample.design.parameters) :])
        if not self._fits.verdicts.failed[row]:
            if absent := names[np.isnan(self.derived.estimate[row])].tolist():
                found.append(
                    f"The fitted model has no {listed(absent)}: its curve does not peak, settle or fall that "
                    "far, or the expression is no real number."
                )
            if hidden := names[np.isinf(self.derived.stderr[row])].tolist():
                found.append(f"The data cannot determine {listed(hidden)}.")
        return found + ([] if kind == "wald" else self.limits(level, kind).warnings)
