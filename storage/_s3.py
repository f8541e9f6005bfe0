"""A store on S3.

S3 cannot tell that a process has died, so the lock is a lease: an object that its owner rewrites every few
seconds and that anyone may replace once it is older than `LEASE_SECONDS` by the server's clock. An owner
that was only asleep could wake and write over its successor's work. Every write is therefore conditional
on the object being as this process last saw it, and one of two rivals fails instead.
"""

import secrets
import shlex
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import Any

import s3fs
from botocore.exceptions import BotoCoreError, ClientError, NoCredentialsError
from fsspec.asyn import sync

from data2ld.storage._errors import StoreError, StoreFaultError
from data2ld.storage._files import CANCEL, LOCK

LEASE_SECONDS = 15.0
_RENEW_SECONDS = 2.0
_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


class _ConflictError(StoreFaultError):
    """An object was not as this process last saw it."""


class S3Files:
    """Objects under one prefix. Credentials and the endpoint come from the usual AWS settings."""

    readers = 16

    def __init__(self, name: str) -> None:
        self.name = self.address = name.rstrip("/")
        self._bucket, _, prefix = self.name.removeprefix("s3://").partition("/")
        if not self._bucket or not prefix or "@" in self._bucket:
            raise StoreError("A store on S3 is s3://BUCKET/NAME, with the keys in the usual AWS settings.")
        self._prefix = prefix + "/"
        self._s3 = s3fs.S3FileSystem(use_listings_cache=False)
        self._seen: dict[str, str | None] = {}  # key -> ETag, or None for "absent"
        self._renewed = 0.0
        self._renewing = threading.Lock()
        self._released = threading.Event()
        self._released.set()

    def get(self, key: str) -> bytes | None:
        with self._explained():
            try:
                response = self._call("get_object", key)
            except FileNotFoundError:
                self._seen[key] = None
                return None
            data: bytes = sync(self._s3.loop, response["Body"].read)
        self._seen[key] = response["ETag"]
        return data

    def put(self, items: Mapping[str, bytes], durable: bool = True) -> None:
        self._confirm_lease()
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(self._put, items, items.values()))

    def delete(self, keys: Iterable[str]) -> None:
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(self._delete, keys))

    def names(self, folder: str = "") -> list[str]:
        with self._explained(), suppress(FileNotFoundError):
            here = f"{self.name.removeprefix('s3://')}/{folder}".rstrip("/")
            found = [path.removeprefix(here).strip("/") for path in self._s3.ls(here, refresh=True)]
            return [name for name in found if name]
        return []

    def lock(self) -> bool:
        """Wait until the present lease, if any, either lapses or is renewed."""
        age = self._lease_age()
        first = self._seen[LOCK]
        while age is not None and age < LEASE_SECONDS:
            if self._seen[LOCK] != first:
                return False
            time.sleep(0.5)
            age = self._lease_age()
        self._seen = {LOCK: self._seen[LOCK]}
        try:
            self._renew()
        except _ConflictError:
            return False
        self._released = threading.Event()
        threading.Thread(target=self._keep_lease, args=(self._released,), daemon=True).start()
        return True

    def unlock(self) -> None:
        with self._renewing:
            self._released.set()
        with suppress(StoreError):  # the lease then lapses, or is already another's
            self._renew()
            self.delete([LOCK])

    def is_locked(self) -> bool:
        age = self._lease_age()
        return age is not None and age < LEASE_SECONDS

    def _lease_age(self) -> float | None:
        with self._explained():
            try:
                response = self._call("head_object", LOCK)
            except FileNotFoundError:
                self._seen[LOCK] = None
                return None
        self._seen[LOCK] = response["ETag"]
        now = parsedate_to_datetime(
            response["ResponseMetadata"]["HTTPHeaders"]["date"].split("GMT")[0] + "GMT"
        )
        return float((now - response["LastModified"]).total_seconds())

    def _renew(self) -> None:
        started = time.time()  # unlike the monotonic clock, this one runs while a laptop sleeps
        self._put(LOCK, secrets.token_hex(8).encode())
        self._renewed = started

    def _keep_lease(self, released: threading.Event) -> None:
        while not released.wait(_RENEW_SECONDS):
            with self._renewing, suppress(StoreError):  # the next write reports a lasting failure
                if not released.is_set():
                    self._renew()

    def _confirm_lease(self) -> None:
        if not self._released.is_set() and time.time() - self._renewed > LEASE_SECONDS / 2:
            with self._renewing:
                self._renew()

    def _put(self, key: str, data: bytes) -> None:
        condition = {}
        if key in self._seen and key != CANCEL:
            etag = self._seen[key]
            condition = {"IfMatch": etag} if etag else {"IfNoneMatch": "*"}
        try:
            with self._explained():
                self._seen[key] = self._call("put_object", key, Body=data, **condition)["ETag"]
        except _ConflictError:
            # A request that is repeated after its answer was lost conflicts with itself.
            expected = self._seen.get(key)
            if self.get(key) != data:
                self._seen[key] = expected
                raise

    def _delete(self, key: str) -> None:
        self._confirm_lease()
        with self._explained():
            self._call("delete_object", key)
        self._seen[key] = None

    def _call(self, operation: str, key: str, **arguments: Any) -> Any:
        return self._s3.call_s3(operation, Bucket=self._bucket, Key=self._prefix + key, **arguments)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except NoCredentialsError as error:
            raise StoreError(
                f"{self.name}: no S3 credentials. "
                "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
            ) from error
        except (OSError, BotoCoreError, ClientError, *s3fs.core.S3_RETRYABLE_ERRORS) as error:
            code = getattr(error.__cause__ or error, "response", None) or {}
            code = code.get("Error", {}).get("Code")
            if code in _CONFLICTS:
                raise _ConflictError(
                    f"Another process has taken over {self.name}; saved fits are safe.\n"
                    f"See: data2ld status {shlex.quote(self.name)}"
                ) from error
            cause = f"{self.name}: {' '.join(str(error).split()).rstrip('.')}."
            if code == "NoSuchBucket" or isinstance(error, PermissionError):
                raise StoreError(f"{cause} Check the bucket's name and your S3 credentials.") from error
            raise StoreFaultError(
                f"{cause}\nSaved fits are safe. Check the connection to S3, then run the command again."
            ) from error
