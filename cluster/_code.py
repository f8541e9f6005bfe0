"""Refuse workers whose code differs from the client's: their numbers could differ too.

Dask only warns of version skew, and looks at neither SciPy, Numba nor this package.
"""

import asyncio
import hashlib
import platform
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path

from distributed import Client

from data2ld.cluster._dask import require_dask
from data2ld.cluster._errors import ClusterError

_LIBRARIES = ("numpy", "scipy", "numba", "llvmlite", "distributed")
_ANSWER_SECONDS = 10
_FIX = "Install the same versions everywhere, and restart the cluster."


def _source_digest() -> str:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    paths = (path for init in root.glob("*/__init__.py") for path in init.parent.rglob("[!.]*.py"))
    for name in sorted(path.relative_to(root).as_posix() for path in paths):
        digest.update(name.encode() + b"\0" + (root / name).read_bytes().replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()[:12]


def _version(library: str) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:
        return "absent"


# Taken at import: a process that outlives an upgrade still runs the code that it loaded.
_FINGERPRINT = {
    "data2ld source": _source_digest(),
    "Python": f"{sys.version_info.major}.{sys.version_info.minor}",
    **{library: _version(library) for library in _LIBRARIES},
}


def fingerprint() -> dict[str, str]:
    """The versions of what this process computes with."""
    return dict(_FINGERPRINT)


def _compare(worker: str, found: Mapping[str, str], expected: Mapping[str, str], exit_code: int = 2) -> None:
    differences = [
        f"{name} is {found.get(name)} there and {version} here"
        for name, version in expected.items()
        if found.get(name) != version
    ]
    if differences:
        raise ClusterError(f"The worker {worker} is refused: {'; '.join(differences)}.\n{_FIX}", exit_code)


def require_code(expected: Mapping[str, str]) -> None:
    """Begin each task with this, given the client's `fingerprint()`: a worker may join at any time."""
    if expected != _FINGERPRINT:
        _compare(f"on {platform.node()}", _FINGERPRINT, expected, exit_code=1)


def check_workers(client: Client) -> None:
    """Raise `ClusterError` if a worker that is connected now runs other code than this process."""
    require_dask()
    try:
        answers = client.run(fingerprint, on_error="return", callback_timeout=_ANSWER_SECONDS)
    except TimeoutError:  # one is frozen, and each task will check its own worker
        answers = {}
    for address, found in answers.items():
        if isinstance(found, dict):
            _compare(address, found, _FINGERPRINT)
        elif not isinstance(found, OSError | asyncio.CancelledError):  # those of a worker that has just left
            raise ClusterError(f"The worker {address} is refused: it cannot import this data2ld.\n{_FIX}")
    try:
        client.run_on_scheduler(fingerprint)
    except (ImportError, AttributeError):
        raise ClusterError(f"The scheduler cannot import this data2ld, as Dask requires.\n{_FIX}") from None
