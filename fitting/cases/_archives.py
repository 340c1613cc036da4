"""The table inside a gzip or zip archive. No more than the limit is ever unpacked."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._options import ReadOptions
from fitting.cases._table import MAX_BYTES

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
_TABLES = (".csv", ".tsv", ".xlsx")
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)


def unpacked(data: bytes, options: ReadOptions, notes: list[str]) -> tuple[bytes, ReadOptions]:
    """The content, and the options that are left for it. Other files are as they were."""
    if data.startswith(GZIP):
        return _read(lambda: gzip.GzipFile(fileobj=io.BytesIO(data))), options
    if not data.startswith(ZIP):
        return data, options
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except _DAMAGE:
        return data, options
    # Those name a workbook, and a spreadsheet of OpenDocument's.
    if {"[Content_Types].xml", "mimetype"} & {*archive.namelist()}:
        return data, options
    member = _chosen(archive, options.sheet)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise CaseFileError("The archive is compressed in an unusual way. Unpack it.")
    notes.append(f"Read {quote(member.filename)} from the archive.")
    if options.sheet in (member.filename, PurePosixPath(member.filename).name):
        options = replace(options, sheet=None)
    return _read(lambda: archive.open(member)), options


def _chosen(archive: zipfile.ZipFile, wanted: str | None) -> zipfile.ZipInfo:
    paths = {each: PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()}
    files = [
        each
        for each, path in paths.items()
        if not any(part.startswith((".", "__MACOSX")) for part in path.parts)
    ]
    named = [each for each in files if wanted in (each.filename, paths[each].name)]
    found = named or [each for each in files if paths[each].suffix.lower() in _TABLES] or files
    if len(found) != 1:
        names = quoted([each.filename for each in found], 20) or "no file"
        raise CaseFileError(f"The archive holds {names}. Choose one with {option('sheet')}.")
    return found[0]


def _read(opened: Callable[[], Any]) -> bytes:
    blocks, size = [], 0
    try:
        with opened() as stream:
            while size <= MAX_BYTES and (block := stream.read(2**20)):
                blocks.append(block)
                size += len(block)
    except _DAMAGE as error:
        raise CaseFileError(
            f"The archive is damaged, or needs a password ({quote(error)}). Download it again, or "
            "unpack it."
        ) from None
    if size > MAX_BYTES:
        raise CaseFileError(
            f"The file unpacks to more than the limit of {MAX_BYTES >> 20} MiB. Save the part that "
            "you need as a file of its own."
        )
    return b"".join(blocks)
