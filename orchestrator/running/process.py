"""A child process that fits batches, and that its parent can kill.

A Dask task cannot be timed out, and one that crashes takes its worker's other tasks with it. So no fit runs
in a worker. `multiprocessing` cannot start children there, but `subprocess` can.
"""

import json
import os
import secrets
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

from data2ld.orchestrator.running.job import Batch, CampaignError, Job, Outcome, Stage

_TICK_SECONDS = 0.1
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class DiedError(Exception):
    """The child ended without answering."""

    def __init__(self, code: int, fitting: bool, output: str) -> None:
        self.fitting = fitting  # rather than starting or setting up
        self.output = output  # the last line that it printed
        self.from_outside = -code in (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP, signal.SIGINT)
        cause = f"exited with code {code}"
        if code < 0:
            name = next((known.name for known in signal.Signals if known == -code), f"signal {-code}")
            cause = f"was killed by {name}" + (" (out of memory?)" if -code == signal.SIGKILL else "")
        super().__init__(f"the process {cause}")


class OverdueError(Exception):
    """The child did not answer in time."""


class RaisedError(Exception):
    """An exception escaped from the fits of a batch."""


class SetUpError(CampaignError):
    """The child cannot load a method."""


def python_command(module: str, *arguments: object) -> list[str]:
    """The command that calls `main` of one of our modules in a new process with this one's import path."""
    code = f"import json, sys; sys.path[:], a = json.loads(sys.argv[1]); import {module} as m; m.main(*a)"
    return [sys.executable, "-P", "-c", code, json.dumps([[str(entry) for entry in sys.path], arguments])]


class FitProcess:
    """Serves one job. After DiedError or OverdueError it is of no further use."""

    def __init__(self, job: Job, load_seconds: float) -> None:
        self.token = secrets.token_hex(8)
        self._job: Job | None = job
        self._load_seconds = load_seconds
        self._output = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (closed with the process)
        self._pipe, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                python_command("data2ld.orchestrator.running.child", theirs.fileno(), os.getpid()),
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[theirs.fileno()],
                env=os.environ | dict.fromkeys(_THREAD_SETTINGS, "1"),
                start_new_session=True,  # out of reach of Ctrl-C, and killed together with its own children
            )

    def fit(self, batch: Batch, limit: float | None, watch: Callable[[], None] = lambda: None) -> Outcome:
        """Wait for a batch, for `limit` seconds after set-up. `watch` is called often, and may raise."""
        limits = {Stage.LOADING: self._load_seconds, Stage.FITTING: limit}
        stage = Stage.PREPARING
        try:
            self._output.truncate(0)
            self._pipe.send((self._job, batch))
            self._job = None
            while isinstance(answer := self._receive(limits.get(stage), watch), Stage):
                stage = answer
        except OverdueError:
            self.close()
            if stage is Stage.FITTING:
                raise
            raise SetUpError(
                f"{batch.users_code}: loading it had not ended after {self._load_seconds:g} s. "
                "Mend what hangs on import, or set [limits] fit_seconds above that."
            ) from None
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            self._output.seek(max(self._output.seek(0, os.SEEK_END) - 500, 0))
            lines = self._output.read().decode(errors="replace").strip().splitlines()
            self.close()
            last = lines[-1] if lines else ""
            raise DiedError(self._process.returncode, stage is Stage.FITTING, last) from None
        except BaseException:
            self.close()
            raise
        if isinstance(answer, Outcome):
            return answer
        if stage is Stage.FITTING:
            raise RaisedError(answer)
        self.close()
        raise SetUpError(answer)

    @property
    def closed(self) -> bool:
        return self._pipe.closed

    def close(self) -> None:
        if not self.closed:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
            self._pipe.close()
            self._output.close()

    def _receive(self, limit: float | None, watch: Callable[[], None]) -> Any:
        waited, last = 0.0, time.monotonic()
        while not self._pipe.poll(_TICK_SECONDS):
            if self._process.poll() is not None and not self._pipe.poll():  # its own child holds the pipe
                raise EOFError
            watch()
            now = time.monotonic()
            # A long tick means that the job was suspended, which is not the fit's fault.
            waited, last = waited + min(now - last, 5 * _TICK_SECONDS), now
            if limit is not None and waited > limit:
                raise OverdueError
        return self._pipe.recv()
