"""Refuse a table whose time is not all in the column that was taken for it."""

import re

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.data.axis import kind_of_time
from data2ld.engine.data.names import is_part_of_a_date
from data2ld.engine.data.roles import Roles
from data2ld.engine.data.table import Column

_HALVES = {"date", "clock"}


def _breaks_ties(column: Column, times: NDArray[np.float64], groups: NDArray[np.intp]) -> bool:
    """Whether `column` differs between two rows of one experiment that have the same time."""
    order = np.lexsort((times, groups))
    tied = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(groups[order]) == 0))
    return column.take(order[tied]).texts() != column.take(order[tied + 1]).texts()


def _is_times_of(column: Column, name: str, time: Column) -> bool:
    """Whether the heading is such as t2, Time.1 or t_y. Beside a time t, T2 is a temperature."""
    word, own = (re.split(r"[\W\d_]", heading)[0] for heading in (column.name, time.name))
    return bool(word) and (word in (own, "t", f"t{name}") or word.lower() == "time")


def check_one_time(roles: Roles, times: NDArray[np.float64], groups: NDArray[np.intp]) -> None:
    """`groups` is the experiment of each row."""
    table, time = roles.table, roles.time
    confirm = f"or to use {time.title} alone, give --time {time.reference}."
    following = {channel.column.position - 1: name for name, channel in roles.channels.items()}
    for column in roles.free:
        is_part = is_part_of_a_date(column.name) or {kind_of_time(time), kind_of_time(column)} == _HALVES
        if is_part and _breaks_ties(column, times, groups):
            raise table.error(
                f"the time seems to be split between the columns {time.title} and {column.title}. "
                f"Join them in one column; {confirm}"
            )
        name = following.get(column.position)
        if name and time.position in following and _is_times_of(column, name, time):
            pairs = zip(column.texts(), time.texts(), strict=True)
            if any(own and own != shared for own, shared in pairs):
                raise table.error(
                    f"column {column.title} may hold the times of {name}. "
                    f"Write a long table (time, name, value); {confirm}"
                )
