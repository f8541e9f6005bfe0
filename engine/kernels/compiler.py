"""How kernels are compiled, and where the machine code is kept.

Kernels allocate nothing and count no references: Python hands them their workspace. Numba's cache
notices an edit only in a kernel's own file, not in the files it calls. So the cache's folder is named
after a digest of all the kernels. It is in the user's cache, since the install may be read-only.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from data2ld.engine.base.version import kernel_digest

_config: Any = numba.config
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_KERNELS: list[Any] = []


def _usable(folder: Path, must_own: Path | None = None) -> bool:
    try:
        if must_own:
            must_own.mkdir(mode=0o700, exist_ok=True)
            if must_own.lstat().st_uid != os.getuid():
                return False
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _cache_folder() -> str | None:
    name = f"kernels-{kernel_digest()[:16]}-{numba.__version__}"
    base = _config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if _usable(folder := Path(base, "data2ld", name)):
        return str(folder)
    if hasattr(os, "getuid"):
        private = Path(tempfile.gettempdir(), f"data2ld-{os.getuid()}")
        if _usable(private / name, must_own=private):
            return str(private / name)
    return None


_CACHE = _cache_folder()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls: cached, and free of the GIL."""
    compiled: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if _CACHE:
        theirs, _config.CACHE_DIR = _config.CACHE_DIR, _CACHE
        try:
            compiled.enable_caching()
        finally:
            _config.CACHE_DIR = theirs
    _KERNELS.append(compiled)
    return compiled


def step(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only kernels call: once, and not again for each constant passed to it."""
    options: Any = _OPTIONS | {"no_cpython_wrapper": True, "forceinline": inline}
    compiled: Any = numba.njit(**options)(function)
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(numba.types.unliteral, args)), kws)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """A step so small, and called so often, that it belongs within its caller."""
    return step(function, inline=True)


class _Notice(event.Listener):
    said = False

    def on_start(self, started: event.Event) -> None:
        if not self.said and any(started.data["dispatcher"] is known for known in _KERNELS):
            self.said = True
            when = (
                "This happens once." if _CACHE else "To keep them, set XDG_CACHE_HOME to a writable folder."
            )
            print(f"Compiling data2ld's kernels. {when}", file=sys.stderr, flush=True)

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Notice())
