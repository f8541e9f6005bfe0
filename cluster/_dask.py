"""All that we use of Dask which its documentation does not promise to keep."""

from concurrent.futures import CancelledError
from contextlib import suppress
from operator import attrgetter
from typing import Any

import distributed
from distributed import Client, get_worker

from data2ld.cluster._errors import ClusterError

WANTED = "data2ld-workers"  # the key of the scheduler's metadata that says how many a cluster is to have
_ANSWER_SECONDS = 2
_NO_ANSWER = (OSError, TimeoutError, CancelledError)


def private(owner: object, name: str, package: str = "distributed") -> Any:
    """An attribute of one of Dask's objects. `name` may have dots."""
    try:
        return attrgetter(name)(owner)
    except AttributeError:
        raise ClusterError(
            f"data2ld cannot use this version of {package}, which lacks {name}.\n"
            f"Upgrade data2ld, or install an older {package}."
        ) from None


def require_dask() -> None:
    """Refuse at once what would fail on a worker, or worse, would not: a server would open its HTTP port."""
    for name in (
        "Scheduler.start_http_server",
        "Worker.start_http_server",
        "Worker.get_current_task",
        "Scheduler.get_ncores",
        "Scheduler.set_metadata",
    ):
        private(distributed, name)


def task_is_cancelled() -> bool:
    """Within a task: whether its client has given it up."""
    worker = get_worker()
    task = private(worker, "state.tasks").get(private(worker, "get_current_task")())
    return task is None or private(task, "state") == "cancelled"


def worker_is_closing() -> bool:
    return private(get_worker(), "status.name") in ("closing", "closed")


def _ask(client: Client, question: str, **arguments: object) -> Any:
    """The client's own methods would wait for ever for a scheduler that is frozen."""
    sync = private(client, "sync")
    if scheduler := private(client, "scheduler"):  # None once the client has closed
        with suppress(*_NO_ANSWER):
            return sync(getattr(scheduler, question), callback_timeout=_ANSWER_SECONDS, **arguments)
    return None


def worker_threads(client: Client) -> dict[str, int] | None:
    """By each worker's address; None if the scheduler does not answer."""
    threads: dict[str, int] | None = _ask(client, "ncores")
    return threads


def awaits_workers(client: Client, connected: int) -> bool:
    """Whether the cluster is one of ours, and more workers are on their way to it."""
    return bool((_ask(client, "get_metadata", keys=[WANTED], default=0) or 0) > connected)
