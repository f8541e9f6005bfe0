"""A store in a folder."""

import errno
import fcntl
import os
import shlex
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from data2ld.storage._errors import StoreError, StoreFaultError
from data2ld.storage._files import LOCK, PARTIAL

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class LocalFiles:
    """Files replaced by renaming, under an flock that the kernel frees when its owner dies."""

    readers = 1

    def __init__(self, name: str) -> None:
        self.name = name
        self._root = Path(os.path.expanduser(name)).resolve()
        self.address = str(self._root)
        self._lock: int | None = None

    def get(self, key: str) -> bytes | None:
        with self._explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            return (self._root / key).read_bytes()
        return None

    def put(self, items: Mapping[str, bytes], durable: bool = True) -> None:
        changed: set[Path] = set()
        with self._explained("write"):
            for key, data in items.items():
                path = self._root / key
                if path.parent not in changed:
                    changed.update(_make_folder(path.parent))
                _replace(path, data, durable)
            if durable:
                for folder in changed:
                    _sync(folder)

    def delete(self, keys: Iterable[str]) -> None:
        with self._explained("write"):
            for key in keys:
                path = self._root / key
                path.unlink(missing_ok=True)
                with suppress(OSError):  # it is not empty
                    os.rmdir(path.parent)

    def names(self, folder: str = "") -> list[str]:
        if self._root.is_file():
            raise StoreError(f"{self.name} is a file, and a store is a folder. Give another name.")
        with self._explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            return os.listdir(self._root / folder)
        return []

    def lock(self) -> bool:
        with self._explained("write"):
            for folder in _make_folder((self._root / LOCK).parent):
                _sync(folder)
            descriptor = os.open(self._root / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                for _ in range(10):  # is_locked() holds the lock for an instant
                    if _try_lock(descriptor, fcntl.LOCK_EX):
                        self._lock = descriptor
                        return True
                    time.sleep(0.03)
            finally:
                if self._lock is None:
                    os.close(descriptor)
        return False

    def unlock(self) -> None:
        if self._lock is not None:
            fcntl.flock(self._lock, fcntl.LOCK_UN)  # closing would leave it with any forked child
            os.close(self._lock)
            self._lock = None

    def is_locked(self) -> bool:
        with self._explained("read"), suppress(FileNotFoundError), (self._root / LOCK).open("rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
        return False

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = f"Cannot {action} {self.name}: {error.strerror}."
            if error.errno in _FULL:
                again = f"run: data2ld resume {shlex.quote(self.name)}"
                if not (self._root / "zarr.json").exists():
                    again = "submit again."
                raise StoreFaultError(
                    f"{cause} The disk or a quota is full; saved fits are safe.\n"
                    f"Free some space, then {again}"
                ) from error
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise StoreError(f"{cause} Put the store on a file system that supports flock.") from error
            kind = StoreFaultError if error.errno in (errno.EIO, errno.ESTALE) else StoreError
            raise kind(f"{cause} Check the path, its disk and its permissions.") from error


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _make_folder(folder: Path) -> list[Path]:
    """Make a folder if need be. Returns it, and the folders that gained an entry."""
    changed = [folder]
    while not changed[-1].exists():
        changed.append(changed[-1].parent)
    if len(changed) > 1:
        folder.mkdir(parents=True, exist_ok=True)
    return changed


def _replace(path: Path, data: bytes, durable: bool) -> None:
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def _sync(folder: Path) -> None:
    with suppress(PermissionError):  # a parent that may be entered but not read
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
