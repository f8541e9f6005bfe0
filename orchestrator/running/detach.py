"""A run in a process of its own, which outlives the terminal.

The caller has already checked the campaign and made the store ready. It waits until the new process holds
the lock and has its cluster, so that every refusal still reaches the user, and `status` at once says running.
"""

import json
import os
import subprocess
import threading
from collections.abc import Mapping
from typing import Any

from data2ld.cluster import ClusterError
from data2ld.engine import InputError
from data2ld.orchestrator.running import registry
from data2ld.orchestrator.running.job import CampaignError
from data2ld.orchestrator.running.process import python_command
from data2ld.storage import StoreError
from data2ld.storage.internal import StoreFaultError

REFUSALS = (CampaignError, ClusterError, InputError, StoreFaultError, StoreError)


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
                python_command("data2ld.orchestrator.running.detached", address, where, directory, theirs),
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
        raise REFUSALS[refusal["kind"]](refusal["message"])
