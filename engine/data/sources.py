"""Anything that a user may pass as data, as a `Table`."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from data2ld.engine.base.errors import InputError
from data2ld.engine.base.limits import MAX_CELLS, MAX_DATA_BYTES
from data2ld.engine.base.textfile import decode, read_bytes, read_stream, shorten
from data2ld.engine.data.archives import ZIP, unpack
from data2ld.engine.data.delimited import read_delimited
from data2ld.engine.data.matlab import is_matlab, read_matlab
from data2ld.engine.data.options import Options
from data2ld.engine.data.parquet import PARQUET, read_parquet
from data2ld.engine.data.table import Column, Table, as_text
from data2ld.engine.data.workbook import OLD_EXCEL, read_workbook

_NAME = "the data"


def _is(source: Any, module: str, name: str) -> bool:
    """isinstance, without the import: no object is of a class that was never loaded."""
    return module in sys.modules and isinstance(source, getattr(sys.modules[module], name))


def as_cells(name: str, values: Any) -> NDArray[Any]:
    if str(getattr(values, "dtype", "")).startswith("period"):
        values = values.array.to_timestamp()
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    try:
        cells = np.asarray(values)
        if cells.dtype.kind in "US":  # a list of numbers and text keeps its numbers
            cells = np.asarray(values, dtype=object)
    except ValueError:
        cells = np.empty(())
    if cells.ndim == 2 and cells.shape[1] == 1:
        cells = cells[:, 0]
    if cells.ndim != 1 or cells.dtype.kind == "V":
        raise InputError(f"{_NAME}: {shorten(name)!r} is not a column. Give a one-dimensional array.")
    return cells


def _table(named: Iterable[tuple[Any, Any]]) -> Table:
    arrays = [(as_text(name), as_cells(str(name), values)) for name, values in named]
    if not arrays or not len(arrays[0][1]):
        raise InputError(f"{_NAME} are empty. Give a column of times and one of values.")
    rows = np.arange(1, len(arrays[0][1]) + 1)
    for name, cells in arrays:
        if len(cells) != len(rows):
            raise InputError(
                f"{_NAME}: {shorten(name)!r} has {len(cells)} values, but {shorten(arrays[0][0])!r} has "
                f"{len(rows)}. Make them equal, or give each series as a pair (times, values)."
            )
    return Table(_NAME, [Column(name, n, cells, rows) for n, (name, cells) in enumerate(arrays, 1)])


def _is_default(index: Any) -> bool:
    return _is(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)


def _from_frame(frame: Any) -> Table:
    """An index is a column if it has a name or holds times; plain row labels are a last resort for time."""
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    leading = [
        (x.name, x) for x in levels if x.name not in frame.columns and (x.name or x.dtype.kind not in "iu")
    ]
    table = _table([*leading, *frame.items()])
    if not leading and index.nlevels == 1 and not _is_default(index):
        table.columns.insert(0, Column("", 0, np.asarray(index), table.columns[0].rows, is_row_names=True))
    return table


def _from_pairs(pairs: Mapping[Any, Sequence[Any]]) -> Table:
    """Series with times of their own, as one long table."""
    parts = [
        _table([(f"the times of {name}", pair[0]), (name, pair[1])]).columns for name, pair in pairs.items()
    ]
    if len({times.cells.dtype.kind in "fiu" for times, _ in parts}) > 1:
        raise InputError(f"{_NAME}: some series have numbers for times, and some do not. Make them alike.")
    rows = np.concatenate([times.rows for times, _ in parts])
    columns = {
        "t": [times.cells for times, _ in parts],
        "name": [np.full(len(values.cells), values.name, object) for _, values in parts],
        "value": [values.cells for _, values in parts],
    }
    joined = {
        name: np.concatenate(
            arrays, dtype=object if len({x.dtype.kind for x in arrays} - set("iuf")) > 1 else None
        )
        for name, arrays in columns.items()
    }
    return Table(_NAME, [Column(name, n, cells, rows) for n, (name, cells) in enumerate(joined.items(), 1)])


def _from_mapping(mapping: Mapping[Any, Any]) -> Table:
    values = list(mapping.values())
    if values and all(isinstance(x, tuple | list) and len(x) == 2 and _is_array(x[0]) for x in values):
        return _from_pairs(mapping)
    series = [x for x in values if _is(x, "pandas", "Series")]
    if any(not x.index.equals(series[0].index) for x in series[1:]):
        raise InputError(
            f"{_NAME}: the Series have different indexes. "
            "Join them in a DataFrame, or give pairs (times, values)."
        )
    return _table(mapping.items())


def _is_array(x: Any) -> bool:
    return hasattr(x, "__len__") and not isinstance(x, str | bytes)


def _from_dataset(dataset: Any) -> Table:
    variables = {name: x for name, x in dataset.data_vars.items() if x.ndim}
    dimensions = list(dict.fromkeys(dimension for x in variables.values() for dimension in x.dims))
    if len(dimensions) > 1 and all(x.ndim == 1 and x.dims[0] in x.coords for x in variables.values()):
        return _from_pairs({name: (x[x.dims[0]].values, x.values) for name, x in variables.items()})
    if np.prod([dataset.sizes[name] for name in dimensions], dtype=float) * len(variables) > MAX_CELLS:
        raise InputError(f"{_NAME} are past the limit of {MAX_CELLS:,} cells. Select what the model needs.")
    if not variables:
        return _table([])
    frame = dataset[list(variables)].to_dataframe().reset_index()
    scalars = [name for name, x in dataset.coords.items() if not x.ndim]
    counters = [name for name in dimensions if name not in dataset.coords and len(dimensions) == 1]
    return _table(frame.drop(columns=scalars + counters, errors="ignore").items())


def _from_bytes(raw: bytes, name: str, wanted: Sequence[str], options: Options) -> Table:
    raw = unpack(raw, name)
    if raw.startswith((ZIP, OLD_EXCEL)):
        return read_workbook(raw, name, wanted, options)
    if options.sheet is not None:
        raise InputError(f"{name} is not a workbook. Leave out --sheet.")
    if raw.startswith(PARQUET) or raw[:4] == raw[-4:] == PARQUET[:4]:
        frame = read_parquet(raw, name)
        if frame.empty:
            raise InputError(f"{name} is empty. Check that it was saved whole.")
        return Table(name, _from_frame(frame).columns)
    if is_matlab(raw, name):
        return read_matlab(raw, name, wanted)
    try:
        text = decode(raw, name, options.encoding)
    except InputError as error:
        raise InputError(f"{error} Or name its encoding with --encoding.") from None
    del raw  # as large as the text
    return read_delimited(text, name, wanted, options)


def _from_stream(stream: Any, name: str, wanted: Sequence[str], options: Options) -> Table:
    if isinstance(stream.read(0), str):
        text = stream.read(MAX_DATA_BYTES + 1)
        if len(text) > MAX_DATA_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_DATA_BYTES // 2**20} MB. Split it.")
        return read_delimited(decode(text.encode(errors="replace"), name), name, wanted, options)
    return _from_bytes(read_stream(stream, name, MAX_DATA_BYTES), name, wanted, options)


def load_table(source: Any, wanted: Sequence[str], options: Options) -> Table:
    """`wanted` are the names that a file's header is likely to hold."""
    if isinstance(source, str) and source == "-":
        return _from_stream(getattr(sys.stdin, "buffer", sys.stdin), "standard input", wanted, options)
    if isinstance(source, str | os.PathLike):
        name = shorten(os.fspath(source), 200)
        return _from_bytes(read_bytes(source, MAX_DATA_BYTES), name, wanted, options)
    if _is(source, "pandas", "DataFrame"):
        return _from_frame(source)
    if _is(source, "pandas", "Series"):
        return _from_frame(source.to_frame())
    if _is(source, "xarray", "Dataset"):
        return _from_dataset(source)
    if _is(source, "xarray", "DataArray"):
        return _from_dataset(source.to_dataset(name=source.name or "value"))
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return _table((name, source[name]) for name in source.dtype.names)
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return _table(("", column) for column in source.T)
    if hasattr(source, "read"):
        path = getattr(source, "name", None)
        return _from_stream(source, shorten(path, 200) if isinstance(path, str) else _NAME, wanted, options)
    raise InputError(
        f"Data of type {type(source).__name__} cannot be read. "
        "Give a path, a DataFrame, an xarray Dataset or a mapping of arrays."
    )
