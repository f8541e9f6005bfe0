"""Digests of the source, which tell one version of the numerics from another."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_ENGINE = Path(__file__).parents[1]
_PRESENTATION = {"canvas.py", "display.py", "plots.py", "text.py", "testing.py"}


def _digest(files: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for file in sorted(files):
        digest.update(file.relative_to(_ENGINE).as_posix().encode())
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def kernel_digest() -> str:
    return _digest((_ENGINE / "kernels").glob("*.py"))


@cache
def numerics_digest() -> str:
    """Of all that can change a fit of simulated data: not the file readers, nor the display."""
    files = _ENGINE.rglob("*.py")
    return _digest(f for f in files if f.name not in _PRESENTATION and f.parent != _ENGINE / "data")
