"""The Dask task: hand a batch to a child process, and find the fit at fault when that goes wrong.

A batch that hangs, crashes or raises blames nobody. It comes back without results and is sent again
`singly`: one fit at a time. Even then a fit is marked as crashed only when it has also ended a fresh
process, because an earlier fit may have corrupted the first, or somebody may have killed it.
"""

import atexit
import threading
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from distributed import get_worker
from distributed.core import Status

from data2ld.cluster import require_code
from data2ld.orchestrator.running.job import Batch, CampaignError, Job, Outcome
from data2ld.orchestrator.running.messages import shareable
from data2ld.orchestrator.running.process import DiedError, FitProcess, OverdueError, RaisedError, SetUpError
from data2ld.storage.internal import CRASHED, FAILED, OK, TIMED_OUT

TASK_SECONDS = 1.0
_IDLE_SECONDS = 15.0
_GRACE_SECONDS = 0.5  # for simulating the data set and sending the answer
_CRASHES, _OUTSIDE_KILLS, _FAILED_STARTS = 2, 4, 6  # in a row, before they are believed


def run_batch(job: Job, batch: Batch) -> Outcome:
    require_code(job.code)
    with Runner(job, watch=_raise_if_unwanted) as runner:
        outcome = runner.singly(batch) if batch.singly else runner.together(batch)
    failed = set(outcome.replicates[outcome.arrays["status"] > OK].tolist()) if outcome.arrays else set()
    messages = {key: shareable(text) for key, text in outcome.messages.items() if key in failed}
    return replace(outcome, messages=messages)


def _raise_if_unwanted() -> None:
    """Dask leaves a cancelled task running, so a hung fit would hold its thread for ever."""
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled":
        raise CampaignError("The run no longer wants this batch.")
    if worker.status in (Status.closing, Status.closed):
        raise WorkerClosingError


class WorkerClosingError(Exception):
    """The batch is sound, and should go to another worker."""


class Runner:
    """The use of one child process for the length of a task. A child that has ended is replaced."""

    def __init__(self, job: Job, watch: Callable[[], None] = lambda: None) -> None:
        self._job, self._watch = job, watch
        self._process = _take_idle(job.token)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._process and not self._process.closed:
            _leave_idle(self._job.token, self._process)

    def close(self) -> None:
        if self._process:
            self._process.close()

    def together(self, batch: Batch) -> Outcome:
        limit, alone = self._job.fit_seconds, len(batch.replicates) == 1
        try:
            outcome = self._fit(batch, 0.0 if alone else 2 * batch.expected_seconds)
        except OverdueError:
            return self._timed_out(batch) if alone else Outcome()
        except (DiedError, RaisedError):
            return Outcome()
        if limit is not None and outcome.arrays and (outcome.arrays["seconds"] > limit).any():
            return Outcome()
        return outcome

    def singly(self, batch: Batch) -> Outcome:
        """As many fits as there is time for in one task."""
        started, parts = time.monotonic(), []
        for row in range(len(batch.replicates)):
            parts.append(self._alone(replace(batch, replicates=batch.replicates[row : row + 1])))
            if time.monotonic() - started > TASK_SECONDS:
                break
        return _join(parts)

    def _alone(self, batch: Batch) -> Outcome:
        limit, deaths = self._job.fit_seconds, 0
        while True:
            started = time.monotonic()
            try:
                outcome = self._fit(batch, 0.0)
            except OverdueError:
                return self._timed_out(batch)
            except RaisedError as error:
                return _verdict(batch, FAILED, str(error), time.monotonic() - started)
            except DiedError as error:
                deaths += 1
                if deaths >= (_OUTSIDE_KILLS if error.from_outside else _CRASHES):
                    return _verdict(batch, CRASHED, str(error), np.nan)
            else:
                late = limit is not None and outcome.arrays["seconds"][0] > limit
                return self._timed_out(batch) if late else outcome

    def _timed_out(self, batch: Batch) -> Outcome:
        limit = self._job.fit_seconds or 0.0
        return _verdict(batch, TIMED_OUT, f"the fit ran past fit_seconds = {limit:g}", limit)

    def _fit(self, batch: Batch, allowance: float) -> Outcome:
        limit = self._job.fit_seconds and self._job.fit_seconds + _GRACE_SECONDS + allowance
        deaths = 0
        while True:
            if self._process is None or self._process.closed:
                self._process = FitProcess(self._job)
            try:
                return self._process.fit(batch, limit, self._watch)
            except DiedError as error:
                deaths += 1
                if error.fitting:
                    raise
                if deaths >= (_FAILED_STARTS if error.from_outside else _CRASHES):
                    output = f" Its last words: {error.output}" if error.output else ""
                    raise SetUpError(f"methods.{batch.method}: while loading it, {error}.{output}") from None


def _verdict(batch: Batch, status: int, message: str, seconds: float) -> Outcome:
    arrays = {"status": np.array([status], np.uint8), "seconds": np.array([seconds])}
    return Outcome(batch.replicates, arrays, {int(batch.replicates[0]): message})


def _join(parts: list[Outcome]) -> Outcome:
    """Stack single fits. A verdict has no estimates, which are then NaN."""
    fullest = max((part.arrays for part in parts), key=len)
    arrays = {
        name: np.concatenate([part.arrays.get(name, np.full(example.shape, np.nan)) for part in parts])
        for name, example in fullest.items()
    }
    messages = {key: text for part in parts for key, text in part.messages.items()}
    return Outcome(np.concatenate([part.replicates for part in parts]), arrays, messages)


# A child takes seconds to start, so it waits here for the next task of its job.
_idle: dict[FitProcess, tuple[str, threading.Timer]] = {}
_idle_lock = threading.Lock()


def _take_idle(token: str) -> FitProcess | None:
    with _idle_lock:
        process = next((process for process, (owner, _) in _idle.items() if owner == token), None)
        if process:
            _idle.pop(process)[1].cancel()
    return process


def _leave_idle(token: str, process: FitProcess) -> None:
    timer = threading.Timer(_IDLE_SECONDS, _dismiss, [process])
    timer.daemon = True
    with _idle_lock:
        _idle[process] = token, timer
    timer.start()


def _dismiss(process: FitProcess) -> None:
    with _idle_lock:
        if _idle.pop(process, None):
            process.close()


@atexit.register
def _dismiss_all() -> None:
    for process in list(_idle):
        _dismiss(process)
