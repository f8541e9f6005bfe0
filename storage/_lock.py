"""The writer's lock, and what others may ask of the process that holds it."""

import json
import shlex
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from data2ld.storage._errors import StoreBusyError, StoreError
from data2ld.storage._files import CANCEL, PROGRESS, Files, Location
from data2ld.storage._format import to_json
from data2ld.storage._locate import files_at

_held: dict[tuple[int, str], Files] = {}


@contextmanager
def locked(store: Location, patient: bool = True) -> Iterator[Files]:
    """The store's files, with the sole right to change them. A thread may take the lock twice.

    Unless `patient`, do not wait to learn whether the owner of a lease on S3 has died.
    """
    files = files_at(store)
    holder = (threading.get_ident(), files.address)
    if holder in _held:
        yield _held[holder]
        return
    if (not patient and files.is_locked()) or not files.lock():
        raise _busy(files)
    _held[holder] = files
    try:
        files.delete([CANCEL, PROGRESS])
        yield files
    finally:
        del _held[holder]
        with suppress(StoreError):
            files.delete([CANCEL, PROGRESS])
        files.unlock()


def refuse_if_busy(files: Files) -> None:
    """Spare a second writer its slow preparations. A lease on S3 may be a dead one's, so it has to wait."""
    if "://" not in files.address and files.is_locked():
        raise _busy(files)


def _busy(files: Files) -> StoreBusyError:
    name = shlex.quote(files.name)
    return StoreBusyError(
        f"{files.name} is locked: another process is running its campaign.\n"
        f"Follow it with `data2ld status {name}`, or stop it with `data2ld cancel {name}`."
    )


def post_progress(files: Files, progress: Mapping[str, Any]) -> None:
    files.put({PROGRESS: to_json(progress)}, durable=False)


def read_progress(files: Files) -> dict[str, Any]:
    """What the writer last posted. It means nothing unless the store is locked."""
    try:
        return dict(json.loads(files.get(PROGRESS) or b"{}"))
    except ValueError:
        return {}


def request_cancel(files: Files) -> None:
    files.put({CANCEL: b""}, durable=False)


def cancel_requested(files: Files) -> bool:
    return files.get(CANCEL) is not None
