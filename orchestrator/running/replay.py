"""Run one fit of a campaign again, to look at its data and its result."""

import math
import sys
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from data2ld.engine import FitResult, InputError, fit
from data2ld.engine.internal import suggest
from data2ld.orchestrator.running.changes import code_changes, present_code
from data2ld.orchestrator.running.data_file import data_table
from data2ld.orchestrator.running.job import Batch
from data2ld.orchestrator.running.messages import one_line
from data2ld.orchestrator.running.prepare import known_directory, make_job, stored_campaign
from data2ld.orchestrator.running.tasks import Runner
from data2ld.orchestrator.running.user_code import gather, importable, load_method, user_modules
from data2ld.orchestrator.sources.simulation import Scenario
from data2ld.storage.internal import (
    CRASHED,
    MESSAGE,
    STATUS_NAMES,
    TIMED_OUT,
    Block,
    Label,
    Layout,
    Location,
    Store,
    has_run,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Replay:
    """One fit of a campaign, run again."""

    labels: Mapping[str, Label]  # method, sigma, N, any swept parameter, and replicate
    data: pd.DataFrame  # experiment, series, time, value
    truth: Mapping[str, float]
    seed: int  # that the method was given
    result: FitResult | None  # None if the fit hung, crashed or raised again
    status: str
    message: str
    stored_status: str
    matches_store: bool | None  # whether status and estimates are the stored ones; None if it is pending
    code_changes: tuple[str, ...]  # since the stored fit was computed
    _table: pd.DataFrame = field(default_factory=pd.DataFrame, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """That of the result, with the data and the comparison with the store under `replay`."""
        fitted = {"method": self.labels["method"], "status": self.status, "message": self.message}
        details = {name: getattr(self, name) for name in ("seed", "stored_status", "matches_store")}
        details |= {"truth": dict(self.truth), "code_changes": list(self.code_changes)}
        replay = {"labels": dict(self.labels), **details, "data": self.data.to_dict("list")}
        return (self.result.to_dict() if self.result else fitted) | {"replay": replay}

    def save_data(self, path: Location) -> None:
        """Write the data, with their inputs and doses, as a CSV file that `fit` reads."""
        self._table.to_csv(path, index=False)

    def plot(self) -> "Figure":
        """The fit, or the data alone if there is none."""
        if self.result:
            return self.result.plot()
        from data2ld.engine.internal import abridge, finish, panels

        groups = list(self.data.groupby("series", sort=False))
        figure, axes = panels(len(groups), 2, (5.0, 3.0))
        for panel, (name, series) in zip(axes, groups, strict=True):
            for _, run in series.groupby("experiment", sort=False):
                panel.plot(run["time"], run["value"], ".")
            panel.set(xlabel="t", ylabel=abridge(str(name)))
        figure.suptitle(f"{abridge(str(self.labels['method']))}: {self.status.replace('_', ' ')}")
        return finish(figure)

    def __str__(self) -> str:
        truth = ", ".join(f"{name} = {value:.6g}" for name, value in self.truth.items())
        verdict = {
            True: "This is the stored result.",
            False: f"This differs from the stored result, whose status is {self.stored_status}.",
            None: "The store does not hold this fit yet.",
        }[self.matches_store]
        if self.code_changes:
            verdict += f" The code has changed: {'; '.join(self.code_changes)}."
        heading = one_line(", ".join(f"{name} = {label}" for name, label in self.labels.items()))
        body = self.result or f"{self.status.replace('_', ' ')}: {one_line(self.message)}"
        return f"{heading}\n\n{body}\n\nTruth: {truth}\n{verdict}"


def replay(
    store: Location,
    *,
    method: str,
    sigma: float,
    N: int,
    replicate: int,
    at: Mapping[str, float] | None = None,
) -> Replay:
    """Simulate one data set of a store's campaign and fit it again. `at` gives the swept parameters.

    The store is not changed. A user's method runs as its file now is, so that a mend can be tried.
    """
    opened = Store(store)
    campaign, layout, directory = stored_campaign(opened), opened.layout, known_directory(opened)
    block = _locate(layout, {"method": method, "sigma": sigma, "N": N}, at or {}, replicate)
    cell = layout.labels(block.cell)
    label = str(cell.pop("method"))
    row = layout.span(block).index(replicate)
    stored = {name: values[row] for name, values in opened.read(block, ["estimate", MESSAGE]).items()}
    sources = gather(campaign, directory, opened.attributes["sources"])
    scenario = Scenario(campaign, cell)
    observations, seed = scenario.observations(replicate), scenario.seed(label, replicate)

    result, status, message = None, "", ""
    if label in user_modules(campaign) or stored["status"] in (TIMED_OUT, CRASHED):
        runner = Runner(make_job(campaign, sources, directory))  # it may hang or crash, so a child goes first
        try:
            trial = runner.singly(Batch(label, cell, np.array([replicate])))
        finally:
            runner.close()
        if "estimate" not in trial.arrays:
            status, message = STATUS_NAMES[trial.arrays["status"][0]], trial.messages[replicate]
    estimate = np.full(len(layout.parameters), np.nan)
    if not status:
        with importable(sources, directory), redirect_stdout(sys.stderr):
            chosen = load_method(campaign, label, sources)
            result = fit(campaign.model, observations, chosen, level=campaign.level, seed=seed)
            estimate = scenario.fit(label, chosen, [replicate])[0]["estimate"][0]
        status, message = str(result.status), result.message

    same = status == STATUS_NAMES[stored["status"]] and np.array_equal(
        estimate, stored["estimate"], equal_nan=True
    )
    frames = [
        pd.DataFrame({"experiment": run.label, "series": name, "time": series.times, "value": series.values})
        for run in observations.experiments
        for name, series in run.series.items()
    ]
    return Replay(
        labels={"method": label, **cell, "replicate": replicate},
        data=pd.concat(frames, ignore_index=True),
        truth=dict(zip(layout.parameters, scenario.truth_vector.tolist(), strict=True)),
        seed=seed,
        result=result,
        status=status,
        message=message,
        stored_status=STATUS_NAMES[stored["status"]],
        matches_store=same if has_run(stored["status"]) else None,
        code_changes=tuple(code_changes(opened.attributes, present_code() | {"sources": sources})),
        _table=data_table(observations, campaign.state_names),
    )


def _locate(layout: Layout, labels: Mapping[str, Label], at: Mapping[str, float], replicate: int) -> Block:
    for name in at:
        if name not in layout.swept:
            raise InputError(f"--at {name}: the campaign does not sweep it. {suggest(name, layout.swept)}")
    cell = []
    for name, axis in layout.axes.items():
        listed = ", ".join(map(str, axis[:12])) + (", ..." if len(axis) > 12 else "")
        wanted = {**labels, **at}.get(name, axis[0] if len(axis) == 1 else None)
        if wanted is None:
            raise InputError(f"The campaign sweeps {name}. Add --at {name}=VALUE, with one of: {listed}.")
        found = (
            [axis.index(wanted)] if wanted in axis else [i for i, x in enumerate(axis) if _same(x, wanted)]
        )
        if not found:
            raise InputError(f"{name} = {wanted} is not in the campaign. Choose from: {listed}.")
        cell.append(found[0])
    if replicate not in range(layout.replicates):
        raise InputError(f"There is no replicate {replicate}. Choose from 0 to {layout.replicates - 1}.")
    return Block(tuple(cell), int(replicate) // layout.block_length)


def _same(label: Label, wanted: Label) -> bool:
    if isinstance(label, str) or isinstance(wanted, str):
        return str(label).casefold() == str(wanted).casefold()
    return math.isclose(label, wanted, rel_tol=1e-12)
