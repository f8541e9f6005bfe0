"""A data set as the table that `fit` reads: a column for t, and one for each series and input."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from data2ld.engine.internal import Experiment, Observations, Series

_KEYS = ["t", "doses before", "repeat"]  # they tell rows apart, and put them in order
_DOSE, _RESET, _RESET_AND_DOSE = 1, 3, 4  # NONMEM's EVID


def data_table(observations: Observations, states: Sequence[str]) -> pd.DataFrame:
    """Experiments are numbered from 1. `states` are those of the model, which doses name by position."""
    tables = [_table(experiment, states) for experiment in observations.experiments]
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, keys=range(1, len(tables) + 1), names=["experiment"])
    return table.reset_index("experiment").reset_index(drop=True)


def _table(experiment: Experiment, states: Sequence[str]) -> pd.DataFrame:
    dose_times = np.zeros(0) if experiment.doses is None else experiment.doses.times
    named = {**experiment.series, **experiment.inputs}
    table = pd.concat(
        {name: _column(series, dose_times) for name, series in named.items()}, axis=1, sort=True
    )
    if (doses := experiment.doses) is not None:
        count, steady = len(dose_times), doses.intervals > 0
        kinds = np.where(doses.amounts == 0, _RESET, _RESET_AND_DOSE)
        events = {
            "EVID": np.where(doses.resets & ~steady, kinds, _DOSE),
            "AMT": doses.amounts,
            "RATE": doses.rates,
            "CMT": [states[position] for position in doses.states],
            "II": doses.intervals,
            "SS": steady.astype(int),
        }
        index = pd.MultiIndex.from_arrays([dose_times, np.arange(count) + 0.5, [0] * count], names=_KEYS)
        table = pd.concat([table.assign(EVID=0), pd.DataFrame(events, index)]).sort_index()
    return table.reset_index("t").reset_index(drop=True)


def _column(series: Series, dose_times: np.ndarray) -> pd.Series:
    before = np.searchsorted(dose_times, series.times) if series.doses_before is None else series.doses_before
    keys = pd.DataFrame(dict(zip(_KEYS, (series.times, before.astype(float)), strict=False)))
    keys["repeat"] = keys.groupby(_KEYS[:2]).cumcount()
    cells: list[float | str] = series.values.tolist()
    if series.censored is not None:
        for row in np.flatnonzero(series.censored):
            cells[row] = f"{'<' if series.censored[row] < 0 else '>'}{cells[row]!r}"
    return pd.Series(cells, pd.MultiIndex.from_frame(keys))
