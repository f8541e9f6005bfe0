"""The main loop of a FitProcess. It announces each batch's stages, and then sends the fits or an error."""

import ctypes
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection

from data2ld.orchestrator.running.job import Batch, CampaignError, Job, Outcome, Stage
from data2ld.storage.internal import FAILED

_PR_SET_PDEATHSIG = 1


def main(descriptor: int, parent: int) -> None:
    _die_with(parent)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a method that crashes often would fill the disk
    os.set_inheritable(descriptor, False)
    with Connection(descriptor) as pipe, ExitStack() as stack, suppress(EOFError):
        fitter = None
        while True:
            job, batch = pipe.recv()
            try:
                fitter = fitter or _Fitter(job, stack)
                fitter.set_up(batch, pipe.send)
            except (Exception, SystemExit) as error:
                pipe.send(" ".join(str(error).split()) or type(error).__name__)
                continue
            pipe.send(Stage.FITTING)
            try:
                answer: Outcome | str = fitter.fit(batch)
            except BaseException as error:  # a user's method may call sys.exit
                answer = f"{type(error).__name__}: {error}"
            pipe.send(answer)


class _Fitter:
    def __init__(self, job: Job, stack: ExitStack) -> None:
        from data2ld.orchestrator.campaign.campaign import Campaign
        from data2ld.orchestrator.running.changes import code_changes, present_code
        from data2ld.orchestrator.running.user_code import importable, user_modules

        if changes := code_changes(job.numerics, present_code()):  # an upgrade since the worker started
            raise CampaignError(f"A worker's code changed during the run: {'; '.join(changes)}.")
        self._job = job
        self._campaign = Campaign(**job.campaign)
        self._users = user_modules(self._campaign)
        self._methods: dict[str, object] = {}
        self._labels: object = None
        stack.enter_context(importable(job.sources, job.directory))

    def set_up(self, batch: Batch, announce: Callable[[Stage], None]) -> None:
        from data2ld.engine.internal import warm_up
        from data2ld.orchestrator.running.user_code import check_generators, load_method
        from data2ld.orchestrator.sources.cell import Cell

        if batch.method and batch.method not in self._methods:
            announce(Stage.LOADING)
            method = load_method(self._campaign, batch.method, self._job.sources)
            announce(Stage.PREPARING)
            warm_up([method], self._campaign._models.values())
            self._methods[batch.method] = method
        if batch.cell != self._labels or batch.records:
            self._cell, self._labels = Cell(self._campaign, batch.cell, batch.records), None
            if self._cell.generated:
                announce(Stage.LOADING)
                check_generators(self._campaign, self._job.sources)
                self._cell.source  # noqa: B018 (loads it)
            self._labels = batch.cell

    def fit(self, batch: Batch) -> Outcome:
        if not batch.replicates.size:
            return Outcome()
        started = time.perf_counter()
        stream = f"{batch.method}\0{batch.reseeding}" if batch.reseeding else batch.method
        arrays, messages = self._cell.fit(stream, self._methods[batch.method], batch.replicates)
        raised = (arrays["status"] == FAILED) & (batch.method in self._users or self._cell.generated)
        mishaps = frozenset(batch.replicates[raised].tolist())
        return Outcome(batch.replicates, arrays, messages, time.perf_counter() - started, mishaps)


def _die_with(parent: int) -> None:
    """Leave no orphan behind a killed worker. Linux sees to it even if a fit hangs holding the GIL."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if sys.platform != "linux" or ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0):
        threading.Thread(target=watch, daemon=True).start()
    elif os.getppid() != parent:
        os._exit(1)
