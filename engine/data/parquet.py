"""Parquet files, through pyarrow."""

import io
from typing import Any

from data2ld.engine.base.errors import InputError
from data2ld.engine.base.limits import MAX_CELLS, MAX_COLUMNS, MAX_DATA_BYTES
from data2ld.engine.data.archives import too_large

PARQUET = b"PAR1\x15"  # the mark, and the first byte of a page


def _check_size(metadata: Any, name: str) -> None:
    groups = [metadata.row_group(k) for k in range(metadata.num_row_groups)]
    if metadata.num_columns > MAX_COLUMNS:
        raise InputError(f"{name} is past the limit of {MAX_COLUMNS:,} columns. Put times in rows.")
    chunks = [group.column(k) for group in groups for k in range(metadata.num_columns)]
    if sum(chunk.num_values for chunk in chunks) > MAX_CELLS:
        raise InputError(f"{name} is past the limit of {MAX_CELLS:,} cells. Remove unused columns or rows.")
    if sum(chunk.total_uncompressed_size for chunk in chunks) > MAX_DATA_BYTES:
        raise too_large(name)


def read_parquet(raw: bytes, name: str) -> Any:
    """As a DataFrame."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(f"{name} is a Parquet file. To read it, pip install 'data2ld[parquet]'.") from None
    try:
        metadata = pq.read_metadata(io.BytesIO(raw))
        _check_size(metadata, name)
        # As a dictionary, a text that stands in many rows is held once.
        texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
        file = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=texts, page_checksum_verification=True)
        return file.read(use_threads=False).to_pandas(use_threads=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in Thrift, Arrow or the notes for pandas
        raise InputError(f"{name} is a damaged or incomplete Parquet file. Save it again.") from error
