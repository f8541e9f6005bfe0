"""The files of a store, wherever they lie."""

import os
import re
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Protocol

from data2ld.storage._errors import StoreError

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


def files_at(store: Location) -> Files:
    name = os.fspath(store)
    if not name.strip():
        raise StoreError("The store's name is empty. Give a folder, such as study.zarr.")
    if name.startswith("s3://"):
        if find_spec("s3fs") is None:
            raise StoreError(f"{name}: stores on S3 need s3fs. Install data2ld with its s3 extra.")
        from data2ld.storage._s3 import S3Files

        return S3Files(name)
    if scheme := re.match(r"[A-Za-z][\w+]*://", name):
        raise StoreError(f"Stores at {scheme[0]} are not supported. Give a folder or s3://BUCKET/NAME.")
    from data2ld.storage._local import LocalFiles

    return LocalFiles(name)
