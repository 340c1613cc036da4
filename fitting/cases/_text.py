"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

from fitting.cases._dates import date_readings
from fitting.cases._errors import CaseFileError, option
from fitting.cases._numbers import is_number
from fitting.cases._options import ReadOptions, names_in
from fitting.cases._table import MAX_CELLS, Table, check_size, clean, table_of_rows

MAX_LINE = 2**20
_SAMPLE_LINES = 200
_SEPARATORS = "\t;,|"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)),
    *("gb18030", "cp932", "cp949", "cp950", "cp850", "mac_roman"),
)
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def read_text(data: bytes, options: ReadOptions, notes: list[str]) -> Table:
    text = _decode(data, options, notes).removeprefix("\ufeff")
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:4096]):
        raise CaseFileError(
            f"This is not text. Save the table as CSV or xlsx, or set {option('encoding')}."
        )
    if re.match(r'\s*(<([!?]|html|head|body|table|div)|(\[\s*)?\{\s*")', text[:4096], re.I):
        raise CaseFileError("This is a web page, XML or JSON. Download the table as CSV or xlsx.")
    text = text.replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")
    check_size(text.count("\n"), 1)
    _check_line_lengths(text)
    declared = re.match(r'"?sep=([^\w\n"])"?\n', text)
    if declared:
        text = text[declared.end() - 1 :]
    separator = options.separator or (declared[1] if declared else _find_separator(text, options))
    if text.count(separator) > MAX_CELLS:
        check_size(text.count("\n") + 1, MAX_CELLS)
    if separator == " ":
        text = text.replace("\t", " ").replace(" \n", "\n")
    data = text.encode(errors="replace")
    del text
    try:
        table = table_of_rows(_rows(data, separator, notes, strict=True))
    except csv.Error:
        # Text after a closing quote is harmless, as long as no quote runs past its line.
        table = table_of_rows(_rows(data, separator, notes, strict=False))
    return replace(table, unit="line")


def _decode(data: bytes, options: ReadOptions, notes: list[str]) -> str:
    marked = (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark))
    encoding = options.encoding or next(marked, None) or _unmarked_utf16(data[:4096])
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = data.count(b"\n", 0, start) + 1
        if encoding:
            raise CaseFileError(
                f"The text on line {line} is not valid {encoding}. The file is damaged, or needs "
                f"another {option('encoding')}."
            ) from None
    escaped = data.decode("utf-8", "surrogateescape")
    sample = data[: start + MAX_LINE].decode("utf-8", "surrogateescape")[-2 * MAX_LINE :]
    if len(re.findall("[\x80-\ud7ff\ue000-\uffff]", sample)) >= len(
        re.findall("[\udc80-\udcff]", sample)
    ):
        notes.append(f"Read bytes that are not UTF-8, from line {line} on, as cp1252.")
        return escaped.translate(_STRAY_BYTES)
    del escaped
    # Digits are the same in every code page, so only names can tell them apart, or suffer.
    names = [name.casefold() for name in names_in(options, values=True) if not name.isascii()]
    for page in _CODE_PAGES if names else ():
        text = data.decode(page, "replace")
        folded = text.casefold()
        if all(name in folded for name in names):
            notes.append(f"Read the text as {page}, in which it holds the names asked for.")
            return text
    notes.append(
        f"Read the text as cp1252, since line {line} is not UTF-8. If names look wrong, set "
        f"{option('encoding')}."
    )
    return data.decode("cp1252", "replace")


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_line_lengths(text: str) -> None:
    start = 0
    while len(text) - start > MAX_LINE:
        end = text.rfind("\n", start, start + MAX_LINE + 1)
        if end < 0:
            line = text.count("\n", 0, start) + 1
            raise CaseFileError(f"Line {line} is over the limit of {MAX_LINE:,} characters.")
        start = end + 1


def _find_separator(text: str, options: ReadOptions) -> str:
    """The separator under which most of the opening text is numbers and dates."""
    lines = list(islice(filter(str.strip, text[:MAX_LINE].split("\n")), _SAMPLE_LINES))

    def sense(separator: str) -> int:
        total = 0
        for line in lines:
            row = next(csv.reader([line[:2000]], delimiter=separator, skipinitialspace=True))
            if len(row) > 1:
                total += sum(len(c) for c in row if is_number(t := clean(c)) or date_readings(t))
        return total

    scores = {mark: sense(mark) for mark in _SEPARATORS if any(mark in line for line in lines)}
    if options.combine == "count" or options.first_time is not None:
        # A table of one column has no separator, whatever its dates and numbers hold.
        whole = [is_number(cell := clean(row)) or date_readings(cell) is not None for row in lines]
        rest = "".join(row for row, one in zip(lines, whole, strict=True) if not one)
        if any(whole) and not whole[0] and not any(mark in rest for mark in _SEPARATORS):
            return "\t"
    best = max(scores, key=scores.__getitem__, default=",")
    # Titles and dates hold spaces too, so the space must win by far.
    return " " if sense(" ") > 2 * scores.get(best, 0) and not _splits(lines, best) else best


def _splits(lines: list[str], separator: str) -> bool:
    return 2 * sum(separator in line for line in lines) > len(lines) and separator in lines[0]


def _rows(
    data: bytes, separator: str, notes: list[str], *, strict: bool
) -> Iterator[tuple[int, list[str]]]:
    lines = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line, noted = 1, False
    try:
        for row in reader:
            end = reader.line_num
            if not strict and (end > line or row and row[-1].endswith("\n")):
                raise csv.Error
            if end > line and not noted and any(c.count(separator) >= len(row) - 1 for c in row):
                noted = True
                notes.append(f"Read lines {line} to {end} as one row, since quotes join them.")
            yield line, row
            line = end + 1
    except csv.Error:
        if strict:
            raise
        raise CaseFileError(
            f"On line {line} a quotation mark is not closed, or a cell is over the limit of "
            f"{csv.field_size_limit():,} characters. Correct that line."
        ) from None
