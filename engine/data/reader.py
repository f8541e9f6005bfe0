"""From any source to `Observations`: load a table, give its columns roles, read them, and sort."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.base.schema import validate
from data2ld.engine.base.textfile import shorten
from data2ld.engine.data.axis import read_times
from data2ld.engine.data.censoring import read_measurements
from data2ld.engine.data.doses import Schedule
from data2ld.engine.data.events import EventRows, warn_of_unused_doses, without_comments
from data2ld.engine.data.numbers import read_numbers
from data2ld.engine.data.observations import Experiment, Observations, Series, TimeAxis
from data2ld.engine.data.options import Options
from data2ld.engine.data.roles import Roles
from data2ld.engine.data.second_time import check_one_time
from data2ld.engine.data.sources import as_cells, load_table
from data2ld.engine.data.table import Column, Table, listing
from data2ld.engine.language import expression as ex
from data2ld.engine.language.model import Model
from data2ld.engine.language.system import System

_SENTINELS = (-999.0, -9999.0, -99999.0, -999.9, -999.99)


def _natural(label: str) -> tuple[float, list[tuple[int, str]]]:
    """Orders 2 before 10, and run2 before run10."""
    value = float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf
    return value, [(len(part) * part.isdigit(), part) for part in re.split(r"(\d+)", label)]


class _Reader:
    def __init__(self, table: Table, model: Model, options: Options) -> None:
        self.table, self.system, self.options = table, model._system, options
        self.roles = roles = Roles(table, model, options)
        self.events = EventRows(table, roles.events, options, dosing=self.system.doses is not None)
        in_one_run = roles.experiment is None and roles.labels is None
        self.times, self.axis = read_times(table, roles.time, roles.clock, options, in_one_run)
        self.n_missing = 0
        table.warnings += model._warnings
        self.labels, self.groups = [""], np.zeros(len(self.times), np.intp)
        if roles.experiment is not None:
            texts = ["" if text in ("NA", "#N/A", "<NA>") else text for text in roles.experiment.texts()]
            self.labels = sorted(set(texts), key=_natural)
            position = {label: index for index, label in enumerate(self.labels)}
            self.groups = np.array([position[text] for text in texts], np.intp)
        if options.time is None:
            check_one_time(roles, self.times, self.groups)
        for flag, names in (("--weights", options.weights), ("--lloq", options.lloq)):
            for name in names:
                if name and name not in roles.series:
                    raise InputError(
                        f"{flag}: {shorten(name)!r} is no state or output. {suggest(name, roles.series)}"
                    )
        self.schedule = None
        if self.system.doses:
            self.times = self.events.run_on(self.times, self.groups, movable=not _names_times(self.system))
            self.schedule = Schedule(self.events, self.system, self.times, self.groups)
        else:
            warn_of_unused_doses(table, roles.free)
        if (
            "CENS" in roles.events
            and len({x.column for n, x in roles.channels.items() if n in roles.series}) > 1
        ):
            raise table.error("CENS does not say which series it censors. Write such cells as <0.1 instead.")

    def _values(self, name: str) -> tuple[NDArray[np.intp], NDArray[np.float64], NDArray[np.int8], int]:
        """The rows that have a time and a value, the values, their censoring, and the count of other rows."""
        channel, experiment = self.roles.channels[name], self.roles.experiment
        rows = np.arange(len(self.times)) if channel.rows is None else channel.rows
        if name in self.roles.series:
            rows = rows[self.events.sampled[rows]]
        column = channel.column if len(rows) == len(self.times) else channel.column.take(rows)
        if name in self.roles.series:
            values, sides = read_measurements(self.table, column, self.options, name, self.events.sides[rows])
        else:
            values, sides = read_numbers(self.table, column, self.options), np.zeros(len(rows), np.int8)
        timed, valued = ~np.isnan(self.times[rows]), ~np.isnan(values)
        if (lost := valued & ~timed).any():
            self.table.warnings.append(
                f"{lost.sum():,} of the values of {name} had no time and were left out, "
                f"the first in row {column.rows[lost.argmax()]}."
            )
        rows, values, sides = rows[timed & valued], values[timed & valued], sides[timed & valued]
        if experiment is not None and "" in self.labels:
            for row in rows[self.groups[rows] == self.labels.index("")]:
                raise self.table.cell_error(experiment, row, "the row belongs to no experiment. Fill it in.")
        if (
            len(values)
            and (low := values.min()) in _SENTINELS
            and not ((values > low) & (values < low / 2)).any()
        ):
            self.table.warnings.append(
                f"{name} has the value {low:g}. If it means missing, give --missing={low:g}."
            )
        return rows, values, sides, int((timed != valued).sum())

    def _weights(self, name: str, rows: NDArray[np.intp]) -> NDArray[np.float64] | None:
        key = name if name in self.options.weights else ""
        if key not in self.options.weights:
            return None
        column = self.roles.weights.get(key)
        if column is None:
            column = Column(
                "weights", 0, as_cells("weights", self.options.weights[key]), self.roles.time.rows
            )
            if len(column.cells) != len(self.times):
                raise InputError(
                    f"There are {len(column.cells)} weights for {len(self.times)} rows. Give one a row."
                )
        weights = read_numbers(self.table, column.take(rows), self.options)
        if not (usable := weights >= 0).all():
            raise self.table.cell_error(
                column,
                rows[usable.argmin()],
                "the weight is missing or negative. Give 0 to leave the row out.",
            )
        return weights

    def _split(self, rows: NDArray[np.intp], *keys: NDArray[Any]) -> list[NDArray[np.intp]]:
        """For each experiment, positions in `rows` by time. Ties go by `keys`, not by the file's order."""
        times = self.times[rows]
        if len(self.labels) == 1 and (times[1:] > times[:-1]).all():
            return [np.arange(len(rows))]
        order = np.lexsort((*keys[::-1], times, self.groups[rows]))
        return np.split(order, np.searchsorted(self.groups[rows][order], range(1, len(self.labels))))

    def series(self, name: str) -> list[Series]:
        rows, values, sides, missing = self._values(name)
        self.n_missing += missing
        if not len(rows):
            self.table.warnings.append(f"Every value of {name} is missing, so it counted as unobserved.")
        weights = self._weights(name, rows)
        if weights is not None and not (kept := weights > 0).all():
            self.n_missing += int((~kept).sum())
            self.table.warnings.append(
                f"{(~kept).sum():,} of the values of {name} had weight 0 and were left out."
            )
            rows, values, sides, weights = rows[kept], values[kept], sides[kept], weights[kept]
        before = self.schedule.count_before(rows) if self.schedule else None
        keys = [x for x in (before, values, weights, sides) if x is not None]
        return [
            Series(
                self.times[rows[part]],
                values[part],
                None if weights is None else weights[part],
                sides[part] if sides[part].any() else None,
                None if before is None else before[part],
                self.roles.time.rows[rows[part]],
            )
            for part in self._split(rows, *keys)
        ]

    def input(self, name: str) -> list[Series]:
        rows, values, _, _ = self._values(name)
        column, inputs = self.roles.channels[name].column, []
        for part in self._split(rows):
            times, levels = self.times[rows[part]], values[part]
            fresh = np.diff(times, prepend=-np.inf) > 0
            for index in np.flatnonzero(~fresh[1:] & (np.diff(levels) != 0)):
                raise self.table.cell_error(
                    column,
                    rows[part[index + 1]],
                    f"the input {name} has another value at the same time in row "
                    f"{column.rows[rows[part[index]]]}. "
                    'Keep one (hold = "previous" makes a jump), or tell runs apart with --experiment.',
                )
            inputs.append(Series(times[fresh], levels[fresh]))
        return inputs

    def _check_input(self, name: str, experiment: Experiment) -> None:
        times, values = experiment.inputs[name].times, experiment.inputs[name].values
        where = f" in experiment {shorten(experiment.label)}" if experiment.label else ""
        if not len(times):
            raise self.table.error(f"the input {name} has no value{where}. Give at least one.")
        first = min(series.times[0] for series in experiment.series.values())
        last = max(series.times[-1] for series in experiment.series.values())
        if self.system.initial_time is not None:
            first = min(first, self.system.initial_time)
        ends_early = times[-1] < last and self.system.inputs[name] == "linear"
        if (times[0] > first or ends_early) and (values != values[0]).any():
            self.table.warnings.append(
                f"The input {name} is known{where} only from {times[0]:g} to {times[-1]:g}; "
                "its first and last values were held beyond."
            )

    def read(self) -> Observations:
        series = {name: self.series(name) for name in self.roles.series if name in self.roles.channels}
        inputs = {name: self.input(name) for name in self.system.inputs}
        experiments, empty, firsts = [], [], np.full(len(self.labels), np.inf)
        np.fmin.at(firsts, self.groups, self.times)
        for index, label in enumerate(self.labels):
            observed = {name: parts[index] for name, parts in series.items() if len(parts[index].times)}
            if not observed:
                empty += [label] if label else []
                continue
            own = {name: x[index] for name, x in inputs.items()}
            earlier = firsts[index] < min(x.times[0] for x in observed.values())
            first, doses = (
                float(firsts[index]) if earlier else None,
                self.schedule.of(index) if self.schedule else None,
            )
            experiments.append(Experiment(observed, own, label, first, doses))
            for name in inputs:
                self._check_input(name, experiments[-1])
        if not experiments:
            raise self.table.error(
                f"no row has both a time and a value of {listing(list(series))}. Check the columns."
            )
        warnings = self.table.warnings
        if empty:
            warnings.append(f"These experiments have no observation and were left out: {listing(empty)}.")
        if self.roles.experiment is None and (group := self.roles.grouping()):
            warnings.append(
                f"All rows were fitted as one experiment. If column {group.title} tells several apart, "
                f"give --experiment {group.reference}."
            )
        told = self.options.time_unit and self.options.time_origin
        if self.axis.origin and not told and _names_times(self.system):
            warnings.append(_axis_warning(self.axis))
        return Observations(
            tuple(experiments), self.axis, self.n_missing, tuple(dict.fromkeys(warnings))[:20]
        )


def _names_times(system: System) -> bool:
    """Whether the model's meaning depends on where t = 0 is, or on the unit of time."""
    forms = [*system.equations.values(), *system.outputs.values()]
    trees = [tree for form in forms for tree in (form.forcing, *(term.coefficient for term in form.terms))]
    return (
        system.initial_time is not None
        or any(form.impulses for form in forms)
        or any(leaf.op in ("time", "step") for tree in trees for leaf in ex.leaves(tree))
        or any(parameter.period for parameter in system.parameters)
        or any(basis.breaks or basis.period for basis in system.bases.values())
    )


def _axis_warning(axis: TimeAxis) -> str:
    return (
        f"The times in the model were read as {axis.unit} since {axis.origin}. "
        "Set these with --time-unit and --time-origin."
    )


def read_data(source: Any, model: Model, **options: Any) -> Observations:
    """The observations and inputs of `model` in `source`. `Options` lists the keywords."""
    given = {
        key: x
        for key, x in options.items()
        if x is not None and not (isinstance(x, tuple | list | dict) and not x)
    }
    settings = validate(Options, given, "options")
    if isinstance(source, Observations):
        if given:
            raise InputError(f"These data have been read already. Leave out {', '.join(given)}.")
        return source
    system = model._system
    told = [settings.time, settings.experiment, *settings.columns.values(), *(settings.long or ())]
    wanted = ["t", "time", *system.orders, *system.outputs, *system.inputs, *filter(None, told)]
    wanted += ["DV", "AMT"] if system.doses else []
    return _Reader(without_comments(load_table(source, wanted, settings)), model, settings).read()
