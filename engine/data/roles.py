"""Which column is the time, and which columns (or rows, in a long table) are states, outputs and inputs."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.base.limits import MAX_COLUMNS
from data2ld.engine.base.textfile import shorten
from data2ld.engine.data.axis import kind_of_time
from data2ld.engine.data.events import DOSE_COLUMNS, ROW_MARKS, EventRows, observed_compartments
from data2ld.engine.data.names import candidates, fold, is_another, means, suggests_time, without_unit
from data2ld.engine.data.numbers import holds_numbers
from data2ld.engine.data.options import Options
from data2ld.engine.data.table import Column, Table, as_text, listing
from data2ld.engine.language.model import Model

_ROW_NAMES = re.compile(r"|unnamed:\d+|1|rownames?|index|row|obs|id|no|nr|#")
_NAME_HEADINGS = {
    "name",
    "names",
    "variable",
    "var",
    "state",
    "series",
    "key",
    "analyte",
    "species",
    "output",
}
_VALUE_HEADINGS = {"value", "values", "val", "dv"}
_GROUP_HEADINGS = {"experiment", "subject", "id", "run", "trial", "patient", "batch", "group", "replicate"}


@dataclass(frozen=True)
class Channel:
    """Where one quantity's values are: a column, or some rows of it."""

    column: Column
    rows: NDArray[np.intp] | None = None


def _match(table: Table, names: Iterable[str], headings: Sequence[str], what: str) -> dict[str, int]:
    """The heading of each name that has one. Closer matches come first, and no heading serves twice."""
    found: dict[str, int] = {}
    free = dict.fromkeys(range(len(headings)))
    for leniency in range(4):
        claims = {
            name: candidates(name, headings, free, leniency=leniency) for name in names if name not in found
        }
        for name, indexes in claims.items():
            if len(indexes) > 1:
                rivals = listing([repr(headings[index]) for index in indexes])
                raise table.error(
                    f"the {what}s {rivals} could each be {name}. "
                    f"Choose with --column {name}=COLUMN (a name, or a position from 1)."
                )
            if indexes:
                if indexes[0] not in free:
                    raise table.error(
                        f"the {what} {shorten(headings[indexes[0]])!r} could be {name} or a like name. "
                        "Choose with --column NAME=COLUMN."
                    )
                found[name] = indexes[0]
                del free[indexes[0]]
    return found


class Roles:
    """Gives each column one role at most: first as the options say, then by name, then by position."""

    def __init__(self, table: Table, model: Model, options: Options) -> None:
        self.table, self.model, self.options = table, model, options
        self.series = [*model._system.orders, *model._system.outputs]
        self.wanted = [*self.series, *model._system.inputs]
        for name in options.columns:
            if name not in self.wanted:
                raise InputError(
                    f"--column: {shorten(name)!r} is no state, output or input. {suggest(name, self.wanted)}"
                )
        self.free = list(table.columns)
        self.has_header = any(column.name for column in table.columns)
        self.channels: dict[str, Channel] = {}
        self.experiment = self._told(options.experiment, "--experiment")
        told_time = self._told(options.time, "--time")
        self.events: dict[str, Column] = {}  # by NONMEM's name
        self.weights = {
            name: self.find(str(given), "--weights")
            for name, given in options.weights.items()
            if isinstance(given, str | int)
        }
        self._claim(*self.weights.values())
        self.labels, values = (self._told(given, "--long") for given in options.long or (None, None))
        self.codes: dict[str, str] = {}  # the label of a series in a long table, where it is not its name
        if model._system.doses:
            values = self._claim_events(values)
        self.labels = self.labels or (None if self.channels else self._find_labels())
        if self.labels is None:
            self._match_columns([name for name in self.wanted if name not in self.channels])
        self.events |= self._named(ROW_MARKS, self.free)
        if "CENS" in self.events:
            self.events |= self._named(["LIMIT"], self.free)
        self.time, self.clock = self._with_clock(told_time or self._find_time())
        spare = self._match_rows(self.labels, values) if self.labels else self._match_the_only_column()
        self._check_parameters(spare)
        self._check_found(spare)

    def find(self, reference: str, flag: str) -> Column:
        columns = self.table.columns
        headings = [column.name for column in columns]
        for leniency in range(4):
            found = candidates(as_text(reference), headings, range(len(columns)), leniency=leniency)
            if len(found) == 1:
                return columns[found[0]]
            if found:
                places = " or ".join(str(columns[index].position) for index in found[:8])
                raise self.table.error(
                    f"{flag}: several columns are {reference!r}. Give its position, {places}."
                )
        for column in columns:
            if str(column.position) == reference:
                return column
        known = [column.name or str(column.position) for column in columns]
        raise self.table.error(
            f"{flag}: there is no column {shorten(reference)!r}. {suggest(reference, known)}"
        )

    def _claim(self, *columns: Column) -> None:
        self.free = [column for column in self.free if column not in columns]

    def _told(self, reference: str | None, flag: str) -> Column | None:
        if reference is None:
            return None
        column = self.find(reference, flag)
        if column not in self.free:
            raise self.table.error(f"{flag}: column {column.title} already has another use. Choose another.")
        self._claim(column)
        return column

    def _named(self, names: Iterable[str], among: list[Column]) -> dict[str, Column]:
        """Claim the columns that have NONMEM's names."""
        found = {
            name: among[k] for name, k in _match(self.table, names, [x.name for x in among], "column").items()
        }
        self._claim(*found.values())
        return found

    def _claim_events(self, values: Column | None) -> Column | None:
        """Give NONMEM's columns their roles. Returns the column of values, if the table is a long one."""
        told = [self.options.columns.get(name, name) for name in self.wanted]
        self.events = self._named([*DOSE_COLUMNS, *ROW_MARKS, "CMT", "DVID"], self.free)
        if "AMT" not in self.events:
            raise self.table.error(
                "the model has [doses], but no column is named AMT. Add the doses as rows."
            )
        inputs = self.model._system.inputs
        self.free += [x for x in self.events.values() if any(means(x.name, name) for name in inputs)]
        self.events |= self._named(["ID"], self.free)
        self.experiment = self.experiment or self.events.get("ID")
        if self.labels or any(means(name, "DV") for name in told):
            return values
        if not (measured := self._named(["DV"], self.free).get("DV")):
            return None
        possible = list(self.model._system.outputs) or self.series
        if len(possible) == 1 and not self.options.columns.keys() & self.series:
            self.channels[possible[0]] = Channel(measured)
            EventRows(self.table, self.events, self.options, dosing=True).check_one_series(possible[0])
            return None
        self.labels = self.events.get("DVID") or self.events.get("CMT")
        if self.labels is None:
            raise self.table.error(
                f"DV could be any of {listing(possible)}. Say which with --column {possible[-1]}=DV, "
                "or name the series of each row in a column CMT."
            )
        if "DVID" not in self.events:
            self.codes = observed_compartments(self.model._system)
        return measured

    def _match_columns(self, names: list[str]) -> None:
        for name in names:
            if column := self._told(self.options.columns.get(name), "--column"):
                self.channels[name] = Channel(column)
        # The time t must not pass for a state T, nor R's row numbers X for a state x.
        free = [
            column
            for column in self.free
            if column.name in names
            or not (without_unit(column.name) == "t" or (column.name == "X" and self._counts_rows(column)))
        ]
        rest = [name for name in names if name not in self.channels]
        for name, index in _match(self.table, rest, [column.name for column in free], "column").items():
            self.channels[name] = Channel(free[index])
            self._claim(free[index])
            if re.fullmatch(rf"{re.escape(name)}[_. ][a-z]", free[index].name, re.IGNORECASE):
                self.table.warnings.append(f"Column {free[index].title} was taken as {name} with a unit.")

    def _find_labels(self) -> Column | None:
        """The column of a long table that says which quantity each row holds."""
        sought = {name: self.options.columns.get(name, name) for name in self.series}
        for column in self.free:
            if column.cells.dtype.kind not in "TO" or holds_numbers(column) or kind_of_time(column):
                continue
            labels = set(column.texts())
            if len(labels) > MAX_COLUMNS:  # remarks or serial numbers
                continue
            in_rows = {name for name in sought if any(means(label, sought[name]) for label in labels)}
            in_header = {name for name in sought if any(means(c.name, sought[name]) for c in self.free)}
            conventional = fold(column.name) in _NAME_HEADINGS
            if in_rows and (not in_header or (conventional and len(in_header) == 1)):
                self._claim(column)
                return column
            if in_rows - in_header and not self.options.columns:
                raise self.table.error(
                    f"states are named both in the header and in column {column.title}. For a long table "
                    f"give --long {column.reference} VALUES; for a wide one, --column STATE=COLUMN."
                )
        return None

    def _counts_rows(self, column: Column) -> bool:
        return column is self.table.columns[0] and len(self.table.columns) > 2 and _counts(column)

    def _named_time(self) -> Column | None:
        headings = [column.name for column in self.free]
        for names, leniency in ((("t", "time"), 0), (("t", "time"), 1), (("time",), 3)):
            indexes = (
                i
                for name in names
                for i in candidates(name, headings, range(len(headings)), leniency=leniency)
            )
            found = [self.free[index] for index in indexes]
            if len(found) > 1:
                titles = listing([column.title for column in found])
                raise self.table.error(f"the columns {titles} could each be the time. Choose with --time.")
            if found:
                return found[0]
        return None

    def _find_time(self) -> Column:
        if column := self._named_time():
            return column
        free = list(self.free)
        timely = [column for column in free if suggests_time(column.name) or means(column.name, "t")]
        needed = 1 if self.labels is None and self.channels.keys() & self.series else 2
        if self.has_header and len(free) > needed and self._is_row_names(free[0], timely):
            self._claim(free.pop(0))
        taken = [channel.column.position for channel in self.channels.values()]
        if not free or (free[0] not in timely and free[0].position > min(taken, default=free[0].position)):
            raise self.table.error(
                "no column is named t or time, and the first has another use. "
                "Name the time column with --time."
            )
        if timely and free[0] not in timely and kind_of_time(free[0]) is None:
            self.table.warnings.append(
                f"The first column, {free[0].title}, was taken as the time. "
                f"If that is {timely[0].title}, give --time {timely[0].reference}."
            )
        elif self.has_header and not free[0].name and free[0].cells.dtype.kind == "T" and _counts(free[0]):
            self.table.warnings.append(
                "The unnamed first column, which counts the rows, was taken as the time."
            )
        return free[0]

    def _may_be_row_names(self, column: Column) -> bool:
        named_so = column.name == "X" or _ROW_NAMES.fullmatch(fold(column.name)) is not None
        return column is self.table.columns[0] and named_so

    def _is_row_names(self, column: Column, timely: list[Column]) -> bool:
        if column.is_row_names:
            return True
        if not self._may_be_row_names(column) or kind_of_time(column):
            return False
        if holds_numbers(column) and not all(text.isdigit() for text in column.sample()):
            return False
        if (
            timely
            or not holds_numbers(column)
            or (not column.name and self._counts_rows(column) and _rises(self.free[1]))
        ):
            return True
        raise self.table.error(
            f"column {column.title} may be the time or only number the rows. Name the time with --time."
        )

    def _with_clock(self, time: Column) -> tuple[Column, Column | None]:
        """Loggers write the date and the time of day in two columns."""
        self._claim(time)
        if kind := kind_of_time(time):
            partners = [
                column
                for column in self.free
                if kind_of_time(column) not in (None, kind)
                and (not column.name or suggests_time(column.name))
            ]
            if len(partners) == 1 and all(x.cells.dtype.kind != "m" for x in (time, *partners)):
                date, clock = (time, partners[0]) if kind == "date" else (partners[0], time)
                if not any(re.search(r"[1-9]\d?:|:0?[1-9]", text) for text in date.sample()):
                    self._claim(date, clock)
                    return date, clock
        return time, None

    def _unused(self) -> list[Column]:
        """The free columns that could hold a measurement."""
        return [
            column
            for column in self.free
            if not (self._may_be_row_names(column) and self.has_header)
            and (holds_numbers(column) or len(set(column.sample())) > 1)
        ]

    def _match_the_only_column(self) -> list[str]:
        unused = self._unused()
        if len(self.series) == len(unused) == 1 and self.series[0] not in self.channels:
            self.channels[self.series[0]] = Channel(unused[0])
            if (
                unused[0].name not in self.model.parameters
            ):  # else it stays free, and is reported as ambiguous
                self._claim(unused[0])
        return []

    def _match_rows(self, column: Column, values: Column | None) -> list[str]:
        """Returns the labels that name nothing in the model."""
        texts = np.array(column.texts(), object)
        in_use = np.ones(len(texts), bool)
        if self.model._system.doses:
            in_use = EventRows(self.table, self.events, self.options, dosing=True).sampled
        labels = sorted(set(texts[in_use]) - {""})
        codes = {name: code for name, code in self.codes.items() if code not in self.options.columns.values()}
        sought = {name: name if name in labels else codes.get(name, name) for name in self.wanted}
        sought |= self.options.columns
        found = _match(self.table, sought.values(), labels, "name")
        if len(self.series) == len(labels) == 1 and not found:
            found = {sought[self.series[0]]: 0}
        self._match_columns([name for name in self.model._system.inputs if sought[name] not in found])
        if values is None:
            numeric = [other for other in self._unused() if holds_numbers(other)]
            numeric = [other for other in numeric if fold(other.name) in _VALUE_HEADINGS] or numeric
            if len(numeric) > 1 and (means(texts[0], "t") or suggests_time(texts[0])):
                raise self.table.error("the times run along a row. Transpose the table, to one row a time.")
            if len(numeric) != 1:
                raise self.table.error(
                    f"column {column.title} names the series, but which holds their values is not clear. "
                    f"Give --long {column.reference} VALUES."
                )
            values = numeric[0]
            self._claim(values)
        for name, label in sought.items():
            if label in found:
                self.channels[name] = Channel(values, np.flatnonzero(texts == labels[found[label]]))
            elif name in self.options.columns and name not in self.channels:
                raise self.table.error(
                    f"--column: no row is named {shorten(label)!r}. {suggest(label, labels)}"
                )
        for index in np.flatnonzero((texts == "") & in_use):
            if as_text(values.cells[index]):
                raise self.table.cell_error(column, index, "the value in this row has no name. Fill it in.")
        return [label for index, label in enumerate(labels) if index not in found.values()]

    def _check_parameters(self, spare_labels: list[str]) -> None:
        loose = [*spare_labels, *(column.name for column in self.free)]
        exact = [column.name for column in (self.time, self.experiment) if column]
        for name in self.model.parameters:
            if name in self.model._tables.parameters:
                continue
            if name == self.time.name or (name == "time" and means(self.time.name, name)):
                raise self.table.error(
                    f"{name} is both the time column and a parameter of the model. "
                    f"Write t for time, or declare it under [parameters]: {name} = {{}}."
                )
            if name in exact or any(means(heading, name) for heading in loose):
                raise self.table.error(
                    f"{name} is both a parameter of the model and a column of the data. For a measured input "
                    f"give --input {name} or list it under [inputs]; to estimate it, put {name} = {{}} under "
                    "[parameters]."
                )

    def _check_found(self, spare_labels: list[str]) -> None:
        unused = self._unused()
        headings = spare_labels + [column.name or str(column.position) for column in unused]
        there = f" (there are {listing(headings)})" if headings else ""
        if not self.channels.keys() & self.series:
            if self.labels and self.labels in self.events.values() and spare_labels:
                raise self.table.error(
                    f"column {self.labels.title} does not say which series DV is{there}. "
                    f"Say it with --column {self.series[-1]}={shorten(spare_labels[0])}."
                )
            cause = (
                f"no column is named {listing(self.series)}{there}"
                if self.has_header
                else "there is no header"
            )
            raise self.table.error(
                f"{cause}. Say which is which with --column {self.series[0]}=COLUMN "
                "(a name, or a position from 1)."
            )
        for name in self.model._system.inputs:
            if name not in self.channels:
                raise self.table.error(
                    f"no column is the input {name}{there}. Name it with --column {name}=COLUMN."
                )
        absent = {fold(name): name for name in self.series if name not in self.channels}
        numeric = [c for c in unused if holds_numbers(c) and fold(c.name) not in _GROUP_HEADINGS]
        spare = spare_labels + [column.name for column in numeric if column.name]
        if self.model._system.doses:  # beside DV, other columns are covariates
            spare = spare_labels if any(means(c.name, "DV") for c in self.table.columns) else spare
        if spare and (absent or spare_labels):
            warning = f"The data on {listing(spare)} were not used"
            for heading in spare[:100]:
                if near := get_close_matches(fold(heading), absent, n=1):
                    name = absent[near[0]]
                    warning += (
                        f". If {shorten(heading)!r} is {name}, give --column {name}={shorten(heading)!r}"
                    )
                    break
            else:
                warning += f", and {listing(list(absent.values()))} counted as unobserved" * bool(absent)
            self.table.warnings.append(warning + ".")
        for name in self.channels:
            for column in (c for c in numeric if is_another(c.name, name) and c.name != name):
                self.table.warnings.append(
                    f"Column {column.title} was not used. If it holds more values of {name}, "
                    "put them in further rows."
                )
        if unnamed := [c for c in numeric if not c.name and self.has_header]:
            self.table.warnings.append(
                f"Column {unnamed[0].title} has numbers but no name, and was not used."
            )

    def grouping(self) -> Column | None:
        """An unused column that seems to tell experiments apart."""
        groups = (column for column in self.free if fold(column.name) in _GROUP_HEADINGS)
        return next((column for column in groups if 1 < len(set(column.texts())) < len(column.cells)), None)


def _counts(column: Column) -> bool:
    texts = column.sample(1000)
    return any(texts == [str(n + first) for n in range(len(texts))] for first in (0, 1))


def _rises(column: Column) -> bool:
    try:
        return bool((np.diff([float(text.replace(",", ".")) for text in column.sample()]) >= 0).all())
    except ValueError:
        return kind_of_time(column) is not None
