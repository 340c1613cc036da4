"""The sheets of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._table import MAX_BYTES, Table, check_size, clean, fold, table_of_rows

MAX_PARTS = 2_000
# Real workbooks unpack to between 5 and 30 times their size.
MAX_EXPANSION = 100
_SMALL = 4 * 2**20
_LAST_ROW = 2**20


def read_workbook(data: bytes, sheet: str | None) -> dict[str, Table]:
    """The named sheet, or else every visible one."""
    try:
        _check_archive(data)
        try:
            import openpyxl
        except ImportError:
            raise CaseFileError(
                "Reading a workbook needs openpyxl, which is the extra `xlsx`. Run "
                "`pip install openpyxl`, or save the sheet as CSV."
            ) from None
        with warnings.catch_warnings():
            # They concern styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
            tables, cells = {}, 0
            for page in _choose(book.worksheets, sheet):
                table = table_of_rows(_rows(page))
                cells += max(table.codes.size, int(table.lines.max(initial=0)))
                check_size(-(-cells // 100), 100)
                tables[page.title] = replace(table, lengths=None, epoch=book.epoch.date())
            return tables
    except (CaseFileError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl share no base class
        raise CaseFileError(
            f"The workbook is damaged ({quote(error)}). Save it again, as xlsx or CSV."
        ) from error


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if "[Content_Types].xml" not in archive.namelist():
            raise CaseFileError(
                "This is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx or CSV."
            )
        # zipfile returns no more than a part declares, so the declared sizes can be trusted.
        size = sum(part.file_size for part in parts)
        if len(parts) > MAX_PARTS or size > min(MAX_BYTES, _SMALL + MAX_EXPANSION * len(data)):
            raise CaseFileError(
                f"The workbook unpacks to {size:,} bytes in {len(parts):,} parts. The limit is "
                f"{MAX_BYTES >> 20} MiB, {MAX_EXPANSION} times its size, and {MAX_PARTS:,} parts. "
                "Save the sheet as CSV."
            )
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("unknown compression")
            with archive.open(part) as stream:
                _refuse_entities(stream)


def _refuse_entities(stream: Any) -> None:
    """No spreadsheet defines XML entities, with which a small part can expand without bound."""
    tail = b""
    while block := stream.read(2**20):
        text = tail + block.replace(b"\0", b"")
        if b"<!ENTITY" in text:
            raise CaseFileError("The workbook defines XML entities. Save it again, as xlsx or CSV.")
        tail = text[-8:]


def _choose(pages: list[Any], sheet: str | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    for key in (str, lambda title: fold(clean(title))):
        if found := [page for page in pages if key(page.title) == key(sheet)]:
            return found
    raise CaseFileError(
        f"There is no sheet {quote(sheet)}. Set {option('sheet')} to one of "
        f"{quoted([page.title for page in pages], 20)}."
    )


def _rows(page: Any) -> Iterator[tuple[int, list[object]]]:
    page.reset_dimensions()  # Some programs declare a size that cuts rows off.
    for line, row in enumerate(page.iter_rows(values_only=True), 1):
        if line > _LAST_ROW:
            raise CaseFileError(f"The sheet is over the limit of {_LAST_ROW:,} rows.")
        if row:
            # True would otherwise be taken for the number 1.
            yield line, [str(cell) if isinstance(cell, bool) else cell for cell in row]
