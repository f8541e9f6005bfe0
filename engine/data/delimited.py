"""Text files: which character separates the cells, and the rows that it gives."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from data2ld.engine.data.layout import HEAD, Row, find_table, is_value
from data2ld.engine.data.options import Options
from data2ld.engine.data.table import MISSING, Table, as_text

_DELIMITERS = ("\t", ";", "|", ",", " ")  # of those that fit about equally, the first is taken
_NOT_A_COMMENT = r"N/?A\b|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|#+[,;\t]"  # a spreadsheet's errors
_COMMENT = re.compile(rf"^ *+(?:#(?!{_NOT_A_COMMENT})|%|//)(.*)", re.MULTILINE)
_TEXT_THEN_NUMBER = re.compile(r"[^\W\d][,;|]-?\d")
_BLOCK = 2**20


def _lines(text: str, delimiter: str) -> Iterator[str]:
    """Every line, a comment as an empty one. Block by block, since a whole copy would double the memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        block, start = text[start:end], end
        if delimiter == " ":
            block = re.sub(r"(?<! ) ++(?:# .*)?$", "", block.replace("\t", " "), flags=re.MULTILINE)
        if "#" in block or "%" in block or "//" in block:
            block = _COMMENT.sub("", block)
        yield from io.StringIO(block)


def _split(line: str, delimiter: str) -> list[str]:
    line = line[:2000].replace("\t", " ").strip() if delimiter == " " else line[:2000]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [as_text(cell) for cell in cells[:40]]


def _is_glued(cell: str) -> bool:
    """Whether a cell is numbers with some other separator between them."""
    parts = re.split(r"[,;|\s]", cell)
    return len(parts) > 1 and all(is_value(part) or part.lower() in MISSING for part in parts)


def _fitness(lines: Iterable[str], delimiter: str) -> int:
    score = 0
    for line in lines:
        cells = _split(line, delimiter)
        others = [cell for cell in cells if not is_value(cell)]
        if any(map(_is_glued, others)) or (delimiter == " " and any(map(_TEXT_THEN_NUMBER.search, others))):
            score -= 2
        elif len(cells) - len(others) > 1:
            score += 1
    return score


def _sniff(head: list[str]) -> str:
    sample = [line for line in head if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = sample[len(sample) // 2 :][-30:]  # the later lines, below any preamble
    present = [x for x in _DELIMITERS if x == " " or any(x in line for line in sample)]
    scores = {delimiter: _fitness(sample, delimiter) for delimiter in present}
    best = max(scores.values())
    return next(delimiter for delimiter, score in scores.items() if score >= min(best, 0.6 * best))


def _rows(table: Table, text: str, delimiter: str, skipped: int) -> Iterator[Row]:
    reader = csv.reader(_lines(text, delimiter), delimiter=delimiter, skipinitialspace=True)
    before = 0
    try:
        for cells in reader:
            if reader.line_num > before + 1:
                inner = (line for cell in cells for line in cell.split("\n")[1:])
                if any(_fitness([line.rstrip('"')], delimiter) > 0 for line in inner):
                    raise csv.Error("rows of data stand within quotes")
            if any(cells):
                yield skipped + before + 1, cells
            before = reader.line_num
    except csv.Error:
        raise table.error(
            f"row {skipped + before + 1} opens a quote that it does not close, or has a cell of over "
            f"{csv.field_size_limit():,} characters. Correct it."
        ) from None


def _first_lines(text: str, count: int) -> tuple[list[str], int]:
    """Up to `count` lines, and where the rest begins."""
    lines: list[str] = []
    start = 0
    while len(lines) < count and start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        lines.append(text[start : min(end, start + 10_000)].rstrip("\n"))
        start = end
    return lines, start


def read_delimited(text: str, name: str, wanted: Sequence[str], options: Options) -> Table:
    skipped = options.skip_rows or 0
    text = text[_first_lines(text, skipped)[1] :]
    head = _first_lines(text, HEAD)[0]
    delimiter = options.delimiter
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):  # Excel's hint
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _sniff(head)
    table = Table(name, [], delimiter)
    numbered = list(enumerate(head, skipped + 1))
    comments = [(n, match[1].lstrip("#%")) for n, line in numbered if (match := _COMMENT.match(line))]
    rows = _rows(table, text, delimiter, skipped)
    if find_table(table, rows, wanted, comments, dict(numbered), text.count("\n")):
        return table
    if not text.strip():
        raise table.error("it is empty. Check that it was saved.")
    raise table.error(
        f"no row{' near the top' * (len(head) == HEAD)} holds both a time and a number. Give each a column, "
        "and name an unusual layout with --delimiter or --skip-rows."
    )
