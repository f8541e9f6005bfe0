"""Compiled parsers, run in a process of their own: on a damaged file they can crash, or take all memory.

The child runs this file as a script, so it imports nothing of data2ld.
"""

import io
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

_MEMORY = 4 * 2**30  # of the child


class ParserFailed(Exception):
    """With the parser's own words, if it had any."""


def _sheets(raw: bytes) -> list[tuple[str, bool, list[tuple[int, list[Any]]]]]:
    """Each worksheet's title, whether it is visible, and its numbered rows."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book, sheets = CalamineWorkbook.from_filelike(io.BytesIO(raw)), []
    for about in (x for x in book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet):
        sheet = book.get_sheet_by_name(about.name)
        top, left = sheet.start or (0, 0)
        rows = enumerate(sheet.to_python(skip_empty_area=True), top + 1)
        filled = [(number, [""] * left + row) for number, row in rows if any(cell != "" for cell in row)]
        sheets.append((about.name, about.visible == SheetVisibleEnum.Visible, filled))
    return sheets


def _variables(raw: bytes) -> dict[str, Any]:
    """The arrays of a MAT-file, and of its structs by dotted names. None stands for an object."""
    import numpy as np
    from scipy.io import loadmat

    def flatten(name: str, value: Any) -> dict[str, Any]:
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            value = {key: np.array([x[key] for x in value], object) for key in value[0]}
        if isinstance(value, dict):
            return {k: x for key in value for k, x in flatten(f"{name}.{key}", value[key]).items()}
        return (
            {name: value if type(value) is np.ndarray and not value.dtype.names else None}
            if np.ndim(value)
            else {}
        )

    loaded = loadmat(io.BytesIO(raw), simplify_cells=True)
    return {k: x for key in loaded if not key.startswith("__") for k, x in flatten(key, loaded[key]).items()}


def parse(parser: str, raw: bytes) -> Any:
    """What `_sheets` or `_variables` returns, by its name."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-P", __file__, parser]
    done = subprocess.run(command, input=raw, capture_output=True, env=environment)
    if done.returncode:
        raise ParserFailed(done.stderr.decode(errors="replace").strip().rpartition("\n")[2])
    return pickle.loads(done.stdout)


if __name__ == "__main__":
    with suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_DATA, (_MEMORY, _MEMORY))
    parsers = {"sheets": _sheets, "variables": _variables}
    pickle.dump(parsers[sys.argv[1]](sys.stdin.buffer.read()), sys.stdout.buffer)
