"""Every fit of a store as one long table, for R and spreadsheets."""

import os
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from data2ld.engine import InputError
from data2ld.engine.internal import spreadsheet_text
from data2ld.storage.internal import (
    MESSAGE,
    NOT_RECORDED,
    SKIPPED,
    STATUS_NAMES,
    Block,
    Layout,
    Location,
    Store,
    StoreFaultError,
)

_MOST_ROWS = 50_000  # in memory at once, beside one block
_BY_PARAMETER = ("estimate", "stderr", "lower", "upper")
_BY_FIT = ("loglik", "aic", "bic", "seconds")

Columns = dict[str, np.ndarray]


def export(store: Location, output: Location) -> Path:
    """Write one row for each fit and each parameter of its model, to a `.csv` or `.parquet` file.

    Statuses and flags are words. Pending fits have rows without values, and skipped ones have none. Memory
    does not grow with the store, and the file appears only once it is whole.
    """
    path = Path(output).expanduser()
    write = {".csv": _write_csv, ".parquet": _write_parquet}.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path} must end in .csv or .parquet.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} is a folder, or lies in one that does not exist. Give another name.")
    if write is _write_parquet and find_spec("pyarrow") is None:
        raise InputError("Parquet needs pyarrow. Install data2ld with its parquet extra, or write a .csv.")
    opened = Store(store)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        write(_tables(opened), partial)
        if Store(store).attributes != opened.attributes:
            raise StoreFaultError(f"{opened.files.name} was changed while it was read. Export it again.")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    return path


def _tables(store: Store) -> Iterator[Columns]:
    """The rows in the store's order, small blocks joined and large ones cut."""
    layout, truth = store.layout, store.truth()
    names = [name for name in layout.fit_arrays if name not in ("curve", "curve_time")]
    step = max(_MOST_ROWS // (len(layout.parameters) + len(layout.states)), 1)
    parts: list[Columns] = []
    held = 0
    for block, records in store.each(lambda block: (block, store.read(block, names)), layout.blocks()):
        fits = np.flatnonzero(records["status"] != SKIPPED)
        for first in range(0, len(fits), step):
            if held >= step:
                yield _joined(parts)
                parts, held = [], 0
            chosen = fits[first : first + step]
            parts.append(_columns(layout, block, records, chosen, truth))
            held += len(chosen)
    yield _joined(parts)


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _columns(layout: Layout, block: Block, records: Columns, fits: np.ndarray, truth: np.ndarray) -> Columns:
    own = np.flatnonzero(layout.fitted(block.cell))
    fit, parameter = np.repeat(fits, len(own)), np.tile(own, len(fits))
    span, position = layout.span(block), dict(zip(layout.axes, block.cell, strict=True))
    rows = _words(layout.datasets[span.start : span.stop]) if layout.datasets else np.array(span)
    columns = {layout.row_dimension: rows[fit], "parameter": _words(layout.parameters)[parameter]}
    if not layout.datasets:
        columns["truth"] = truth[*(position[axis] for axis in layout.truth_axes)][parameter]
    columns |= {name: records[name][fit, parameter] for name in _BY_PARAMETER}
    columns["status"] = _words(STATUS_NAMES)[records["status"][fit]]
    columns["flags"] = _flag_words(records["flags"][fit], layout.flags)
    columns |= {name: records[name][fit] for name in _BY_FIT}
    if not layout.datasets:
        columns |= {f"curve_rmse_{x}": records["curve_rmse"][fit, k] for k, x in enumerate(layout.states)}
    columns["message"] = records[MESSAGE][fit]
    labels = {
        axis: np.full(len(fit), label, object if isinstance(label, str) else int if axis == "N" else float)
        for axis, label in layout.labels(block.cell).items()
    }
    return labels | {layout.own_name(name): values for name, values in columns.items()}


def _words(words: Any) -> np.ndarray:
    return np.array(words, dtype=object)


def _flag_words(flags: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    masks = {name: 1 << bit for bit, name in enumerate(names)} | {"not_recorded": NOT_RECORDED}
    kinds, kind = np.unique(flags, return_inverse=True)
    texts = [" ".join(name for name, mask in masks.items() if bits & mask) for bits in kinds.tolist()]
    return _words(texts)[kind]


def _write_csv(tables: Iterator[Columns], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, columns in enumerate(tables):
            for name, values in columns.items():
                if values.dtype == object:
                    codes, texts = pd.factorize(values)
                    columns[name] = _words(list(map(spreadsheet_text, texts)))[codes]
            pd.DataFrame(columns).to_csv(file, header=not number, index=False, lineterminator="\n")


def _write_parquet(tables: Iterator[Columns], path: Path) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    def arrow(columns: Columns) -> Any:  # NaN becomes null, which R reads as NA
        return pa.table({name: pa.array(values, from_pandas=True) for name, values in columns.items()})

    first = arrow(next(tables))
    with ParquetWriter(path, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for columns in tables:
            writer.write_table(arrow(columns))
