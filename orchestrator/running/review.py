"""Whether a store's fits may stand beside those that the present code will compute.

data2ld and its libraries are judged by what they compute, and a user's code by its digest: an edit to a
method may well change only the rare fits that it was meant to mend.
"""

import shlex
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from data2ld.engine import InputError
from data2ld.orchestrator.campaign.campaign import Campaign
from data2ld.orchestrator.campaign.history import CODE_CHANGED
from data2ld.orchestrator.running.agreement import Comparison, data_difference
from data2ld.orchestrator.running.changes import (
    code_changes,
    code_of,
    edited_modules,
    library_changes,
    listed,
)
from data2ld.orchestrator.running.job import Job
from data2ld.orchestrator.running.user_code import generator_modules, user_modules
from data2ld.orchestrator.sources.recorded import Catalogue
from data2ld.storage.internal import OK, Store, has_run


@dataclass(frozen=True)
class Review:
    """How the present code differs from that which a store records."""

    previous: Mapping[str, Any]
    changes: list[str]
    stale: dict[str, str] = field(default_factory=dict)  # why a method's stored fits are of other code
    new_data: bool = False  # the data sets themselves are not those of the store
    agreed: dict[str, int] = field(default_factory=dict)  # how many fits and data sets were compared

    def event(self, kept: Mapping[str, int], allowed: bool, store: str) -> dict[str, Any]:
        """For the store's history. `kept` counts each method's fits that are to stay."""
        mixed = {label: kept[label] for label in self.stale if kept.get(label)}
        if mixed and not allowed:
            reasons = list(dict.fromkeys(self.stale[label] for label in mixed))
            found = [reason for reason in reasons if reason not in self.changes]
            redo = shlex.join(
                ["data2ld", "resume", store, *(w for label in mixed for w in ("--redo", label))]
            )
            raise InputError(
                f"The code has changed since the fits in {store} were computed: {listed(self.changes)}."
                + (f" Now {listed(found)}." if found else "")
                + f"\nTo compute them again, run: {redo}; or use a new store; or add --allow-code-change to "
                "keep them and have the change recorded."
            )
        details = {"changes": self.changes, "previous": self.previous, "agreed": self.agreed, "kept": mixed}
        return {"event": CODE_CHANGED, **details}


def review_code(
    store: Store, stored: Campaign, job: Job, redo: Collection[str], catalogue: Catalogue | None
) -> Review:
    """`stored` is the store's own campaign, and `job` has the present code."""
    old, new = store.attributes, {**job.numerics, "sources": job.sources}
    found = Review(code_of(old), code_changes(old, new))
    labels, modules = stored.grid["method"], user_modules(stored)
    for module in edited_modules(old, new):
        makes_data = module in generator_modules(stored).values()
        users = [label for label in labels if makes_data or modules.get(label) == module]
        found.stale.update(dict.fromkeys(users, f"the source of {module}"))
    if not library_changes(old, new):
        return found
    sketches = old.get("sketches", [])
    if difference := data_difference(stored, sketches):
        return replace(found, stale=dict.fromkeys(labels, difference), new_data=True)
    job = replace(job, campaign=stored.to_dict(), fit_seconds=None)
    with closing(Comparison(store, job, catalogue)) as comparison:
        for label in labels:
            if label not in (*redo, *found.stale) and (difference := comparison.difference(label)):
                found.stale[label] = difference
    return replace(found, agreed={"fits": comparison.fits, "data_sets": len(sketches)})


def count_fits(store: Store, only_ok: bool = False) -> Counter[str]:
    """By method, in a store that may be damaged."""
    counts: Counter[str] = Counter()
    methods = store.layout.axes["method"]
    for block, found in store.each(lambda block: (block, store.inspect(block, [])), store.begun()):
        status = found.records["status"]
        counts[str(methods[block.cell[0]])] += int(np.sum(status == OK if only_ok else has_run(status)))
    return counts
