"""The files of a store, wherever they lie."""

import os
from collections.abc import Iterable, Mapping
from typing import Protocol

Location = str | os.PathLike[str]

# Files of our own lie inside an array's folder, because Zarr warns of strangers in a group's.
LOCK = "status/writer.lock"
PROGRESS = "status/writer.progress"
CANCEL = "status/writer.cancel"
SPARE_ATTRIBUTES = "status/attributes.json"
PARTIAL = ".partial"


class Files(Protocol):
    """Named byte strings, and a lock on them. Failures raise StoreError."""

    name: str  # as the user gave it
    address: str  # absolute

    def get(self, key: str) -> bytes | None: ...

    def put(self, items: Mapping[str, bytes], durable: bool = True) -> None:
        """Replace each file atomically, in any order. All are safe from a power cut on return."""

    def delete(self, keys: Iterable[str]) -> None: ...

    def names(self, folder: str = "") -> list[str]:
        """What lies directly in a folder; nothing if there is no such folder."""

    def lock(self) -> bool:
        """Become the only writer, unless a live process is. A dead one cannot keep the lock."""

    def unlock(self) -> None: ...

    def is_locked(self) -> bool: ...
