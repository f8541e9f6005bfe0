"""The process that `detach` starts."""

import json
import os
import signal
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from data2ld.orchestrator.running.detach import REFUSALS
from data2ld.orchestrator.running.progress import say
from data2ld.orchestrator.running.run import Where, resume_detached
from data2ld.orchestrator.running.status import status


def main(address: str, where: Mapping[str, Any], directory: str | None, descriptor: int) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.set_inheritable(descriptor, False)

    def answer(refusal: object = None) -> None:
        with suppress(OSError):  # the caller has had its answer, or has been killed
            os.write(descriptor, json.dumps(refusal).encode() + b"\n")

    try:
        resume_detached(address, Where(**where), directory, answer)
        say(str(status(address)))
    except REFUSALS as error:
        answer({"kind": [isinstance(error, kind) for kind in REFUSALS].index(True), "message": str(error)})
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted.")
