"""The doses of the event rows, with repeats written out, in the order in which they happen.

Rows at one time happen in the order of the file. A repeat that ADDL implies has no row, and follows those at
its time, so a sample there is a trough. A reset cancels the repeats that are still to come.
"""

from dataclasses import fields

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.base.arrays import Array, Indices, Mask
from data2ld.engine.base.limits import MAX_DOSES
from data2ld.engine.data.events import DOSE, RESET, RESET_AND_DOSE, EventRows
from data2ld.engine.data.names import fold
from data2ld.engine.data.observations import Doses
from data2ld.engine.data.table import MISSING, listing
from data2ld.engine.language.system import System

_ROUNDING = 1e-12  # relative: a repeat this near to a row's time is at that time


def _check(events: EventRows, dosed: Mask) -> None:
    amount, rate, interval, repeats, steady = map(events.numbers, ("AMT", "RATE", "II", "ADDL", "SS"))
    events.refuse(
        "AMT", ~dosed & (amount != 0), "stands in a row whose EVID is no dose. Correct one of them."
    )
    events.refuse("AMT", amount < 0, "is negative. Give the amount of the dose.")
    events.refuse(
        "RATE", dosed & (rate < 0), "asks for an estimated rate or duration, which is not supported."
    )
    events.refuse("SS", dosed & (steady != 0) & (steady != 1), "is not supported. Use 0 or 1.")
    events.refuse("RATE", dosed & (rate > 0) & (amount == 0), "has no AMT. Give the amount that is infused.")
    events.refuse("AMT", dosed & np.isnan(events.numbers("AMT", np.nan)), "is no dose. Give the amount.")
    events.refuse("ADDL", dosed & ((repeats < 0) | (repeats % 1 != 0)), "is no count of further doses.")
    events.refuse("ADDL", dosed & (repeats > 0) & (interval <= 0), "needs the interval of the doses in II.")
    events.refuse("SS", dosed & (steady == 1) & (interval <= 0), "needs the interval of the doses in II.")
    too_many = np.cumsum(dosed * (np.minimum(repeats, MAX_DOSES) + 1)) > MAX_DOSES
    events.refuse("ADDL", too_many, f"passes the limit of {MAX_DOSES:,} doses. Use SS for a steady state.")
    for name in ("DUR", "TINF"):
        lasting = dosed & (events.numbers(name) != 0) & (rate == 0)
        events.refuse(
            name, lasting, "is not read. Give an infusion by its RATE, which is AMT over the duration."
        )


def _compartments(events: EventRows) -> NDArray[np.object_]:
    """The CMT of each row as text, empty where it has none."""
    texts = events.columns["CMT"].texts() if "CMT" in events.columns else [""] * events.size
    bare = ("" if text.lower() in MISSING else text.removesuffix(".0") for text in texts)
    pairs = zip(events.packed_compartment.tolist(), bare, strict=True)
    return np.array([str(packed) if packed else text for packed, text in pairs], object)


def _targets(events: EventRows, system: System, dosed: Mask) -> Indices:
    """The place of each row's state in the model."""
    assert system.doses is not None
    into, states, labels = system.doses.into, list(system.orders), _compartments(events)
    targets = np.full(events.size, states.index(next(iter(into.values()))), np.int64)
    by_label = {fold(state): state for state in into.values()}
    by_label |= {fold(label): state for label, state in into.items()}
    used = list(dict.fromkeys(labels[dosed]))
    if "" in into and used and used[0] not in states:  # one compartment, whatever it is called
        by_label[fold(used[0])] = into[""]
    for label in used:
        rows = dosed & (labels == label)
        if fold(label) not in by_label:
            known = f"is none of the compartments under [doses], {listing(list(into))}. Add it there."
            if "" in into:
                known = (
                    f'is not the compartment of {into[""]}. Name each, as in into = {{ 1 = "gut", 2 = "x" }}.'
                )
            if "CMT" not in events.columns and not label:
                known = "has no CMT to say which state under [doses] it goes into. Add that column."
            events.refuse("EVID" if events.packed_compartment[rows].any() else "CMT", rows, known)
        targets[rows] = states.index(by_label[fold(label)])
    return targets


def _snap(repeats: Array, times: Array) -> Array:
    """0.1 × 3 is the 0.3 of a row."""
    known = np.unique(times[~np.isnan(times)])
    reach = _ROUNDING * np.abs(repeats)
    nearest = known[np.minimum(np.searchsorted(known, repeats - reach), len(known) - 1)]
    return np.where(np.abs(nearest - repeats) <= reach, nearest, repeats)


class Schedule:
    """The doses of all experiments. `times` and `groups` are the time and the experiment of each row."""

    def __init__(self, events: EventRows, system: System, times: Array, groups: NDArray[np.intp]) -> None:
        self.times, self.groups = times, groups
        dosed = np.isin(events.kinds, (DOSE, RESET_AND_DOSE))
        _check(events, dosed)
        self._check_subjects(events)
        amounts, intervals, steady = events.numbers("AMT"), events.numbers("II"), events.numbers("SS") * dosed
        resets = np.isin(events.kinds, (RESET, RESET_AND_DOSE)) | (steady == 1)
        events.refuse("AMT", (dosed | resets) & np.isnan(times), "has no time. Fill it in.")
        rows = np.flatnonzero((amounts > 0) | resets)
        counts = 1 + (events.numbers("ADDL") * (amounts > 0))[rows].astype(np.int64)
        source = np.repeat(rows, counts)
        turn = np.arange(len(source)) - np.repeat(np.cumsum(counts) - counts, counts)
        when = times[source] + turn * intervals[source]
        when[turn > 0] = _snap(when[turn > 0], times)
        place = source + events.size * (turn > 0)  # among the events at one time
        order = np.lexsort((place, when, groups[source]))
        source, turn, when, place = source[order], turn[order], when[order], place[order]
        era, era_of_row = np.cumsum(resets[source] & (turn == 0)), np.zeros(events.size, np.int64)
        era_of_row[source[turn == 0]] = era[turn == 0]
        live = era == era_of_row[source]
        source, turn, when, self.places = source[live], turn[live], when[live], place[live]
        self.owners = groups[source]
        self.doses = Doses(
            when,
            amounts[source],
            (events.numbers("RATE") * dosed)[source],
            _targets(events, system, amounts > 0)[source],
            (intervals * steady)[source] * (turn == 0),
            resets[source] & (turn == 0),
            events.columns["AMT"].rows[source],
        )
        if not amounts.any():
            events.table.warnings.append("The model has [doses], but no row holds a dose.")

    def _check_subjects(self, events: EventRows) -> None:
        """One subject must not get the doses of another."""
        if "ID" in events.columns:
            ids = np.array(events.columns["ID"].texts(), object)
            _, firsts, inverse = np.unique(self.groups, return_index=True, return_inverse=True)
            problem = (
                "shares its experiment with another ID, whose doses it would get. Leave out --experiment."
            )
            events.refuse("ID", ids != ids[firsts][inverse], problem)

    def of(self, group: int) -> Doses:
        part = slice(*np.searchsorted(self.owners, [group, group + 1]))
        return Doses(*(getattr(self.doses, field.name)[part] for field in fields(Doses)))

    def count_before(self, rows: NDArray[np.intp]) -> Indices:
        """How many doses of its experiment precede each of these rows."""
        mine, theirs = (
            (rows, self.times[rows], self.groups[rows]),
            (self.places, self.doses.times, self.owners),
        )
        order = np.lexsort([np.concatenate(pair) for pair in zip(mine, theirs, strict=True)])
        passed = np.empty(len(order), np.int64)
        passed[order] = np.cumsum(order >= len(rows))
        return passed[: len(rows)] - np.searchsorted(self.owners, self.groups[rows])
