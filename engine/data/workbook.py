"""Excel workbooks, through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from data2ld.engine.base.errors import InputError, suggest
from data2ld.engine.base.limits import MAX_DATA_BYTES
from data2ld.engine.base.textfile import shorten
from data2ld.engine.data.layout import Row, find_table
from data2ld.engine.data.options import Options
from data2ld.engine.data.table import Table, listing

_NO_RESULT = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")
_LAST_ROW = 2**20  # of any sheet


def _has_unsaved_formulas(raw: bytes, name: str) -> bool:
    """A program may write formulas without their results; they must not pass for empty cells."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_DATA_BYTES:
            raise InputError(
                f"{name}, once unpacked, is larger than the limit of {MAX_DATA_BYTES // 2**20} MB. "
                "Save it as CSV."
            )
        return any(_NO_RESULT.search(archive.read(x)) for x in members if "worksheets/" in x.filename)


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers state them wrongly
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _LAST_ROW:
            raise ValueError("a row lies outside the sheet")
        yield row


def _rows(sheet: Any, formulas: Any, skipped: int) -> Iterator[Row]:
    sources = _cells(formulas[sheet.title]) if formulas else None
    for number, row in enumerate(_cells(sheet), 1):
        values = [cell.value for cell in row]
        for index, source in enumerate(next(sources) if sources else ()):
            if source.data_type == "f" and values[index] is None and row[index].data_type == "n":
                values[index] = source.value if isinstance(source.value, str) else "=formula"
        if number > skipped and any(value not in (None, "") for value in values):
            yield number, values


def _choose(sheets: list[Any], told: str, name: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    for spellings in (
        titles,
        [title.casefold() for title in titles],
        [str(n + 1) for n in range(len(titles))],
    ):
        for spelling in (told, told.casefold()):
            if spelling in spellings:
                return sheets[spellings.index(spelling)]
    raise InputError(f"{name} has no sheet {shorten(told)!r}. {suggest(told, titles)}")


def _read(raw: bytes, name: str, wanted: Sequence[str], options: Options) -> Table:
    import openpyxl

    formulas = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if _has_unsaved_formulas(raw, name) else None
    )
    sheets = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True).worksheets
    if options.sheet is None:
        sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    else:
        sheets = [_choose(sheets, options.sheet, name)]
    tables = {}
    for sheet in sheets:
        table = Table(f"{name}, sheet {shorten(sheet.title)!r}", [])
        if find_table(table, _rows(sheet, formulas, options.skip_rows or 0), wanted):
            tables[sheet.title] = table
    if len(tables) > 1:
        raise InputError(f"{name} has data in the sheets {listing(list(tables))}. Choose one with --sheet.")
    if not tables:
        fix = (
            "Save it from a spreadsheet, to store its formulas' values."
            if formulas
            else "Give each a column."
        )
        raise InputError(
            f"{name}: no row of {listing([x.title for x in sheets])} has a time and a number. {fix}"
        )
    return tables.popitem()[1]


def read_workbook(raw: bytes, name: str, wanted: Sequence[str], options: Options) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like, never read
            return _read(raw, name, wanted, options)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in zip, XML or openpyxl
        raise InputError(f"{name} is damaged, or is not an xlsx workbook. Save it as xlsx or CSV.") from error
