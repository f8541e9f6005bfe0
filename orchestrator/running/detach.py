"""A run in a process of its own, which outlives the terminal.

The caller has already checked the campaign and made the store ready. It waits until the new process holds
the lock and has its cluster, so that every refusal still reaches the user, and `status` at once says running.
"""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from data2ld.cluster import ClusterError
from data2ld.engine._errors import InputError
from data2ld.orchestrator.running import registry
from data2ld.orchestrator.running.job import CampaignError
from data2ld.orchestrator.running.process import python_command
from data2ld.orchestrator.running.progress import say
from data2ld.storage._errors import StoreError, StoreFaultError

_ERRORS = (CampaignError, ClusterError, InputError, StoreFaultError, StoreError)


def start_detached(address: str, where: Mapping[str, Any], directory: str | None) -> None:
    path = registry.log_path(address)
    try:
        log = path.open("ab")
    except OSError as error:
        raise CampaignError(
            f"Cannot write a log in {path.parent}: {error.strerror}. Set XDG_STATE_HOME to a folder of yours."
        ) from None
    ours, theirs = os.pipe()
    with log, open(ours, "rb") as pipe:
        try:
            process = subprocess.Popen(
                python_command(__name__, address, where, directory, theirs),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[theirs],
                start_new_session=True,
            )
        finally:
            os.close(theirs)
        threading.Thread(target=process.wait, daemon=True).start()
        try:
            answer = pipe.readline()
        except KeyboardInterrupt:
            process.terminate()
            raise
    if not answer:
        raise CampaignError(f"The detached run ended before it had started. See its log: {path}")
    if refusal := json.loads(answer):
        raise _ERRORS[refusal["kind"]](refusal["message"])


def main(address: str, where: Mapping[str, Any], directory: str | None, descriptor: int) -> None:
    from data2ld.orchestrator.running.run import Where, resume_detached
    from data2ld.orchestrator.running.status import status

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.set_inheritable(descriptor, False)

    def answer(refusal: object = None) -> None:
        with suppress(OSError):  # the caller has had its answer, or has been killed
            os.write(descriptor, json.dumps(refusal).encode() + b"\n")

    try:
        resume_detached(address, Where(**where), directory, answer)
        say(str(status(address)))
    except _ERRORS as error:
        answer({"kind": [isinstance(error, kind) for kind in _ERRORS].index(True), "message": str(error)})
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
