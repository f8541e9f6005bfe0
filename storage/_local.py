"""A store in a folder."""

import errno
import os
import shlex
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

from data2ld.storage._errors import StoreError, StoreFaultError, StoreLostError
from data2ld.storage._files import LOCK, PARTIAL

try:
    import fcntl
except ImportError:  # on Windows, where a store can only be read
    fcntl = None  # type: ignore[assignment]

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SYNCS_AT_ONCE = 32  # a network disk takes milliseconds over each, but serves many together


class LocalFiles:
    """Files replaced by renaming, under an flock that the kernel frees when its owner dies.

    A path may come to name another store at any moment, even between a check and a write. So the holder of
    the lock opens the folder, sees that the lock file in it is its own, and writes through that descriptor.
    """

    readers = 1

    def __init__(self, name: str) -> None:
        self.name = name
        self._root = Path(os.path.expanduser(name)).resolve()
        self.address = str(self._root)
        self._lock: int | None = None
        self._lock_file: os.stat_result | None = None  # kept after `unlock`, when nothing may be written

    def get(self, key: str) -> bytes | None:
        data = None
        with (
            self._explained("read"),
            suppress(FileNotFoundError, NotADirectoryError),
            open(f"{self.address}/{key}", "rb") as file,
        ):
            data = file.read()
        if self._lock is not None:
            self._require_own()
        return data

    def put(self, items: Mapping[str, bytes], durable: bool = True) -> None:
        if not items:
            return
        with self._writing() as root:
            changed = set()
            for folder in {PurePosixPath(key).parent for key in items}:
                changed.update(_make_folder(folder, root))
            _together(lambda key: self._replace(key, items[key], durable, root), items)
            if durable:
                _together(lambda folder: _sync(folder, root), list(map(str, changed)))

    def delete(self, keys: Iterable[str]) -> None:
        with self._writing() as root:
            for key in keys:
                self._require_own(root)
                with suppress(FileNotFoundError):
                    os.unlink(key, dir_fd=root)
                with suppress(OSError):  # it is not empty
                    os.rmdir(PurePosixPath(key).parent, dir_fd=root)

    def names(self, folder: str = "") -> list[str]:
        if self._root.is_file():
            raise StoreError(f"{self.name} is a file, and a store is a folder. Give another name.")
        with self._explained("read"), suppress(FileNotFoundError, NotADirectoryError):
            return os.listdir(self._root / folder)
        return []

    def keys(self, folder: str) -> list[str]:
        places = os.walk(self._root / folder)
        return [
            Path(at, name).relative_to(self._root).as_posix() for at, _, names in places for name in names
        ]

    def lock(self) -> bool:
        if fcntl is None:
            raise StoreError(f"Writing to {self.name} needs Linux, macOS or WSL. Here it can only be read.")
        self._lock_file = None
        with self._explained("write"):
            for folder in _make_folder(PurePosixPath(self._root / LOCK).parent, None):
                _sync(str(folder), None)
            descriptor = os.open(self._root / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                for _ in range(10):  # is_locked() holds the lock for an instant
                    if _try_lock(descriptor, fcntl.LOCK_EX):
                        self._lock, self._lock_file = descriptor, os.fstat(descriptor)
                        return True
                    time.sleep(0.03)
            finally:
                if self._lock is None:
                    os.close(descriptor)
        return False

    def unlock(self) -> None:
        descriptor, self._lock = self._lock, None
        if descriptor is not None:
            fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would leave it with any forked child
            os.close(descriptor)

    def is_locked(self) -> bool:
        if fcntl is None:
            return False
        with self._explained("read"), suppress(FileNotFoundError), (self._root / LOCK).open("rb") as file:
            return not _try_lock(file.fileno(), fcntl.LOCK_SH)
        return False

    def _require_own(self, root: int | None = None) -> None:
        """If the lock was ever taken, it must be held still, and lie in this folder."""
        if self._lock_file is None:
            return
        try:
            found = os.stat(f"{self.address}/{LOCK}" if root is None else LOCK, dir_fd=root)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
                raise self._explanation(error, "read") from error
            raise StoreLostError.of(self.name) from None
        if self._lock is None or not os.path.samestat(found, self._lock_file):
            raise StoreLostError.of(self.name)

    @contextmanager
    def _writing(self) -> Iterator[int]:
        """A descriptor of the store's folder."""
        with self._explained("write"):
            root = os.open(self._root, os.O_RDONLY)
            try:
                self._require_own(root)
                yield root
            finally:
                os.close(root)

    def _replace(self, key: str, data: bytes, durable: bool, root: int) -> None:
        partial = key + PARTIAL
        try:
            with open(partial, "wb", opener=lambda at, flags: os.open(at, flags, 0o666, dir_fd=root)) as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            self._require_own(root)
            os.replace(partial, key, src_dir_fd=root, dst_dir_fd=root)
        except BaseException:
            with suppress(OSError):
                os.unlink(partial, dir_fd=root)
            raise

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if self._lock is not None:
                self._require_own()
            raise self._explanation(error, action) from error

    def _explanation(self, error: OSError, action: str) -> StoreError:
        cause = f"Cannot {action} {self.name}: {error.strerror}."
        if error.errno in _FULL:
            again = f"run: data2ld resume {shlex.quote(self.name)}"
            if not (self._root / "zarr.json").exists():
                again = "submit again."
            return StoreFaultError(
                f"{cause} The disk or a quota is full; saved fits are safe.\nFree some space, then {again}"
            )
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            return StoreError(f"{cause} Put the store on a file system that supports flock.")
        kind = StoreFaultError if error.errno in (errno.EIO, errno.ESTALE) else StoreError
        return kind(f"{cause} Check the path, its disk and its permissions.")


def _together(work: Callable[[str], None], names: Collection[str]) -> None:
    if len(names) == 1:
        work(*names)
        return
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        list(pool.map(work, names))


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _make_folder(folder: PurePosixPath, root: int | None) -> list[PurePosixPath]:
    """Make a folder if need be. Returns it, and the folders that gained an entry."""
    if folder == folder.parent or os.access(folder, os.F_OK, dir_fd=root):
        return [folder]
    changed = _make_folder(folder.parent, root)
    with suppress(FileExistsError):
        os.mkdir(folder, dir_fd=root)
    return [folder, *changed]


def _sync(folder: str, root: int | None) -> None:
    with suppress(PermissionError):  # a parent that may be entered but not read
        descriptor = os.open(folder, os.O_RDONLY, dir_fd=root)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
