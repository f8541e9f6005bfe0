"""The fits that are not ok, grouped by cause, each with the command that runs it again."""

import shlex
from collections import Counter
from dataclasses import dataclass, field
from pathlib import PurePath

from data2ld.storage.internal import Failure, Store

MOST_CAUSES = 20  # for each method; the rest are pooled
MOST_COMMANDS = 2000
_LONGEST_MESSAGE = 400
_OTHER = "(other messages)"


@dataclass
class Cause:
    method: str
    status: str
    message: str
    count: int = 0
    commands: list[str] = field(default_factory=list)


def causes(store: Store) -> list[Cause]:
    """Commonest first. Every fit is counted, and a rare cause keeps all its commands beside a common one."""
    found: dict[tuple[str, str, str], Cause] = {}
    kinds: Counter[str] = Counter()
    address = store.files.address
    name = address if address.startswith("s3://") else PurePath(address).name  # a path may name its user
    for failure in store.failures():
        method, message = str(failure.labels["method"]), failure.message[:_LONGEST_MESSAGE]
        if (method, failure.status, message) not in found:
            kinds[method] += 1
            message = message if kinds[method] <= MOST_CAUSES else _OTHER
        key = (method, failure.status, message)
        cause = found.get(key) or found.setdefault(
            key, Cause(method, failure.status.replace("_", " "), message)
        )
        cause.count += 1
        if cause.count <= MOST_COMMANDS:
            cause.commands.append(replay_command(name, failure))
    rarest_first = sorted(found.values(), key=lambda cause: cause.count)
    room = MOST_COMMANDS
    for done, cause in enumerate(rarest_first):
        del cause.commands[max(room // (len(rarest_first) - done), 1) :]
        room -= len(cause.commands)
    return rarest_first[::-1]


def replay_command(store: str, failure: Failure) -> str:
    words = ["data2ld", "replay", f"./{store}" if store.startswith("-") else store]
    for name, label in failure.labels.items():
        swept = not isinstance(label, str) and name not in ("sigma", "N")
        words += ["--at", f"{name}={label}"] if swept else [f"--{name}", str(label)]
    real = isinstance(failure.labels.get("dataset"), str)
    return shlex.join(words if real else [*words, "--replicate", str(failure.replicate)])
