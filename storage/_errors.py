"""The errors of a store. Each message names the store, the cause and the fix."""


class StoreError(Exception):
    """A store cannot be used as asked: it is absent, of another kind, or of another format."""

    exit_code = 2


class StoreBusyError(StoreError):
    """Another process is writing to the store."""


class StoreFaultError(StoreError):
    """Reading or writing failed: a full disk, a damaged chunk, a lost connection."""

    exit_code = 1
