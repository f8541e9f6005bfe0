"""Keep the workers busy with a bounded window of tasks, and stream what they return into the store."""

import itertools
import shlex
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import asdict
from typing import Any, NoReturn

import numpy as np
from distributed import Client, Future, KilledWorker, as_completed

from data2ld.cluster import ClusterError, check_workers
from data2ld.orchestrator.running.job import Batch, CampaignError, Job, Outcome
from data2ld.orchestrator.running.messages import one_line
from data2ld.orchestrator.running.plan import Plan
from data2ld.orchestrator.running.progress import Progress
from data2ld.orchestrator.running.tasks import WorkerClosingError, run_batch
from data2ld.storage.internal import MESSAGE, Block, Writer, cancel_requested, post_progress

_FLUSH_SECONDS = 1.0
_POLL_SECONDS = 0.02
_SILENCE_SECONDS = 60.0  # from the scheduler, before it is given up
_RATE_SECONDS = 30.0
_TASKS_PER_THREAD = 2  # one running and one waiting; more would only delay other campaigns
_MOST_LOSSES = 5  # of each task in the window, with no result between them


class Dispatcher:
    """One run of a plan on a client."""

    def __init__(self, client: Client, job: Job, plan: Plan, writer: Writer) -> None:
        self._client, self._job, self._plan, self._writer = client, job, plan, writer
        self._files = writer.store.files
        self._flying: dict[Future, tuple[Block, Batch]] = {}
        self._landed = as_completed(loop=client.loop, with_results=True, raise_errors=False)
        self._serial = itertools.count()
        self._threads = self._losses = 0
        self._heard = time.monotonic()
        self._history: deque[tuple[float, int]] = deque()  # when, and how many fits were left

    def run(self, show: Callable[[Progress], None]) -> None:
        due = 0.0
        try:
            while self._plan.left:
                if time.monotonic() >= due:
                    due = time.monotonic() + _FLUSH_SECONDS
                    self._count_threads()
                    self._fill_window()
                    self._writer.flush()
                    show(self._report())
                    if cancel_requested(self._files):
                        self._stop("The run was cancelled.")
                self._fill_window()
                if not self._collect():
                    time.sleep(_POLL_SECONDS)
        finally:
            self._landed.clear()
            for future in self._flying:
                future.release()
            self._writer.flush()
        show(self._report())

    def _fill_window(self) -> None:
        self._require_scheduler()
        threads = max(self._threads, 1)
        while len(self._flying) < _TASKS_PER_THREAD * threads and (task := self._plan.take(threads)):
            key = f"fit-{self._job.token}-{next(self._serial)}"
            try:
                future = self._client.submit(run_batch, self._job, task[1], key=key, pure=False)
            except Exception:
                self._require_scheduler()
                raise
            self._flying[future] = task
            self._landed.add(future)

    def _collect(self) -> bool:
        landed = self._landed.next_batch(block=False)
        errors = []
        for future, result in landed:
            block, batch = self._flying.pop(future)
            future.release()
            if isinstance(result, Outcome):
                self._accept(block, batch, result)
            else:
                errors.append((block, batch, result[1] if isinstance(result, tuple) else result))
        for block, batch, error in errors:
            self._recover(block, batch, error)
        return bool(landed)

    def _accept(self, block: Block, batch: Batch, outcome: Outcome) -> None:
        self._losses = 0
        count = len(outcome.replicates)
        if count:
            records = dict(outcome.arrays)
            if outcome.messages:
                records[MESSAGE] = np.full(count, "", dtype=object)
                rows = np.searchsorted(outcome.replicates, list(outcome.messages))
                records[MESSAGE][rows] = list(outcome.messages.values())
            self._writer.put(block, outcome.replicates, records)
            self._plan.finish(block, count, outcome.seconds)
        self._plan.give_back(block, batch.replicates[count:], singly=True)

    def _recover(self, block: Block, batch: Batch, error: BaseException) -> None:
        """No fit runs in a worker itself, so none is to blame for a worker's death."""
        self._require_scheduler()
        if isinstance(error, KilledWorker | WorkerClosingError | CancelledError):
            self._losses += 1
            if self._losses > _MOST_LOSSES * _TASKS_PER_THREAD * max(self._threads, 1):
                self._stop("Workers keep dying before they finish a batch. Check their memory and wall time.")
            self._plan.give_back(block, batch.replicates, batch.singly)
        elif isinstance(error, ClusterError):
            raise error
        elif isinstance(error, CampaignError):
            self._stop(str(error))
        else:
            check_workers(self._client)
            self._stop(f"A worker failed with {type(error).__name__}: {one_line(str(error))[:300]}")

    def _count_threads(self) -> None:
        self._require_scheduler()
        with suppress(OSError, TimeoutError, CancelledError, AttributeError):  # the last: it has just closed
            threads: Any = self._client.sync(self._client.scheduler.ncores, callback_timeout=2)
            self._threads, self._heard = sum(threads.values()), time.monotonic()
        if time.monotonic() - self._heard > _SILENCE_SECONDS:
            self._stop("The Dask scheduler has stopped answering.")

    def _require_scheduler(self) -> None:
        if self._client.status != "running":
            self._stop("The connection to the Dask scheduler was lost.")

    def _report(self) -> Progress:
        now, left, total = time.monotonic(), self._plan.left, self._writer.layout.total
        if self._history and self._history[0][1] == left and len(self._history) == 1:
            self._history.clear()  # start-up is no part of the rate
        self._history.append((now, left))
        while len(self._history) > 2 and now - self._history[0][0] > _RATE_SECONDS:
            self._history.popleft()
        then, left_then = self._history[0]
        work = self._plan.work_left()
        progress = Progress(
            done=total - left,
            total=total,
            rate=(left_then - left) / (now - then) if now > then else None,
            seconds_left=work / self._threads if work is not None and self._threads else None,
            workers=self._threads,
        )
        post_progress(self._files, asdict(progress))
        return progress

    def _stop(self, cause: str) -> NoReturn:
        resume = f"data2ld resume {shlex.quote(self._files.name)}"
        raise CampaignError(f"{cause}\nFinished fits are saved. To go on, run: {resume}")
