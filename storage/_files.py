"""The files of a store, wherever they lie."""

import os
from collections.abc import Iterable, Mapping
from typing import Protocol

from data2ld.storage._errors import StoreError

Location = str | os.PathLike[str]

# Files of our own lie inside an array's folder, because Zarr warns of strangers in a group's.
LOCK = "status/writer.lock"
PROGRESS = "status/writer.progress"
CANCEL = "status/writer.cancel"
SPARE_ATTRIBUTES = "status/attributes.json"
SPARE_DATASETS = "status/datasets."  # and the digest of their list
SUMMARISED = "summary/method/fingerprint"  # of the fits that the summary covers
PARTIAL = ".partial"


class Files(Protocol):
    """Named byte strings, and a lock on them. Failures raise StoreError."""

    name: str  # as the user gave it
    address: str  # absolute
    readers: int  # how many threads it pays to read with

    def get(self, key: str) -> bytes | None: ...

    def put(self, items: Mapping[str, bytes], durable: bool = True) -> None:
        """Replace each file atomically, in any order. All are safe from a power cut on return."""

    def delete(self, keys: Iterable[str]) -> None: ...

    def names(self, folder: str = "") -> list[str]:
        """What lies directly in a folder; nothing if there is no such folder."""

    def keys(self, folder: str) -> list[str]:
        """Every file under a folder, however deep."""

    def lock(self) -> bool:
        """Become the only writer, unless a live process is. A dead one cannot keep the lock."""

    def unlock(self) -> None: ...

    def is_locked(self) -> bool: ...


def refuse_twins(files: Files, folders: Iterable[str]) -> None:
    """Refuse folders whose names differ only by case, on a disk that would make one folder of them."""
    seen: dict[str, str] = {}
    for name in folders:
        twin = seen.setdefault(name.casefold(), name)
        if twin != name and any(files.get(key.upper()) is not None for key in (LOCK, SPARE_ATTRIBUTES)):
            raise StoreError(
                f"{files.name} is on a disk that ignores letter case, where {twin} and {name} would share a "
                "folder. Rename the swept parameter, or keep the store on a case-sensitive disk."
            )
