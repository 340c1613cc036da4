"""Files, frames and arrays, each made into a table."""

import difflib
import os
import stat
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fitting.cases._archives import GZIP, ZIP, unpacked
from fitting.cases._errors import CaseFileError, option, quote, quoted
from fitting.cases._options import ReadOptions, names_in
from fitting.cases._table import MAX_BYTES, CellPool, Table, check_size, clean, fold, text_of
from fitting.cases._text import read_text
from fitting.cases._workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected workbook. Save it as xlsx or CSV",
    GZIP: "an archive within an archive. Unpack it",
    b"%PDF": "a PDF. Download the table as CSV or xlsx",
    b"PAR1": "a Parquet file. Save the table as CSV or xlsx",
}


def load_file(
    path: str | os.PathLike[str],
    options: ReadOptions,
    notes: list[str],
    named: Callable[[Table, ReadOptions, list[str]], Table],
) -> Table:
    """The one table in a file. `named` finds a table's header, or refuses what is no table."""
    data, options = unpacked(_read_bytes(path), options, notes)
    for signature, advice in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise CaseFileError(f"This is {advice}.")
    if not data.startswith(ZIP):
        _refuse_options(options, "a text file", "sheet")
        return named(read_text(data, options, notes), options, notes)
    _refuse_options(options, "a workbook", "encoding", "separator")
    sheets = read_workbook(data, options.sheet)
    found: dict[str, tuple[Table, list[str]]] = {}
    failures = []
    for title, sheet in sheets.items():
        remarks = [f"Read the sheet {quote(title)}."] if len(sheets) > 1 else []
        try:
            found[title] = named(sheet, options, remarks), remarks
        except CaseFileError as error:
            failures.append(f"Sheet {quote(title)}: {error}")
    if not found:
        raise CaseFileError(" ".join(failures[:3]) or "The workbook has no visible sheet.")
    wanted = {fold(clean(name)) for name in names_in(options)}
    titles = [title for title in found if wanted <= set(map(fold, found[title][0].names))]
    if len(titles := titles or list(found)) > 1:
        raise CaseFileError(
            f"The sheets {quoted(titles)} each hold a table. Choose one with {option('sheet')}."
        )
    table, remarks = found[titles[0]]
    notes += remarks
    return table


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            status = os.fstat(file.fileno())
            # A pipe has no size to ask for.
            size = status.st_size if stat.S_ISREG(status.st_mode) else MAX_BYTES
            data = file.read(size + 1) if size <= MAX_BYTES else b""
    except (OSError, ValueError) as error:
        hint = " Download it first." if "://" in str(path) else _near_name(os.fsdecode(path))
        reason = getattr(error, "strerror", None) or error
        raise CaseFileError(f"Cannot open the file: {reason}.{hint}") from None
    if max(size, len(data)) > MAX_BYTES:
        raise CaseFileError(
            f"The file is over the limit of {MAX_BYTES >> 20} MiB. Save the part that you need as "
            "a file of its own."
        )
    return data


def _near_name(path: str) -> str:
    folder, name = os.path.split(os.path.expanduser(path))
    try:
        names = os.listdir(folder or ".")
    except (OSError, ValueError):
        return ""
    near = [] if name in names else difflib.get_close_matches(name[:200], names, 1, 0.75)
    return f" Did you mean {quote(near[0])}?" if near else ""


def _refuse_options(options: ReadOptions, source: str, *names: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise CaseFileError(f"{option(name)} does not apply to {source}. Leave it out.")


def load_object(source: Any, options: ReadOptions, notes: list[str]) -> tuple[Table, ReadOptions]:
    """The table of a frame, a series or arrays, and the options with its columns filled in."""
    _refuse_options(options, "data in memory", "sheet", "header_line", "encoding", "separator")
    try:
        frame, time = _as_frame(source, options, notes)
    except (TypeError, ValueError) as error:
        raise CaseFileError(
            f"Cannot read this {type(source).__name__}: {error}. Pass a path, a pandas frame or "
            "series, a dictionary of columns, or a tuple (times, values) of equal length."
        ) from None
    check_size(*frame.shape)
    pool = CellPool()
    grid = np.zeros(frame.shape, dtype=np.int32)
    for index, (_, column) in enumerate(frame.items()):
        if column.dtype == object:
            column = pd.Series(list(map(clean, column)), dtype=object)
        codes, distinct = pd.factorize(column)
        grid[:, index] = pool.add(codes, distinct.tolist())
    table = pool.table(grid, np.arange(1, len(frame) + 1), None)
    names = [text_of(clean(name)) for name in frame.columns]
    time = None if options.first_time is not None else time
    return replace(table, names=names), replace(options, time=options.time or time)


def _as_frame(
    source: Any, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, str | None]:
    """The source as a frame, and the name of its column of times where that is known."""
    name = options.column or "value"
    time = options.time if isinstance(options.time, str) else "time"
    if isinstance(source, Mapping):
        source = pd.DataFrame(dict(source))
    if isinstance(source, pd.Series):
        name = name if source.name is None else str(source.name)
        if source.index.nlevels == 1 and options.first_time is None and options.combine != "count":
            time = str(source.index.name or time)
            return _columns({time: source.index, name: source.array}), time
        source = source.to_frame(name)
    if isinstance(source, pd.DataFrame):
        # An unnamed index of integers only numbers the rows.
        if source.index.names == [None] and source.index.dtype.kind in "iu":
            return source, None
        return source.reset_index(allow_duplicates=True), None
    if isinstance(source, list | tuple) and len(source) == 2 and np.ndim(source[0]) == 1:
        if isinstance(source, list) and len(source[0]) == 2:
            raise ValueError("two lists of two may be rows or columns")
        return _columns({time: source[0], name: source[1]}), time
    if np.ma.isMaskedArray(source):
        source = np.ma.filled(source.astype(float), np.nan)
    array = np.asarray(source, dtype=object if isinstance(source, list | tuple) else None)
    if array.dtype.names:
        return pd.DataFrame(array), None
    if array.ndim == 1 and (options.first_time is not None or options.combine == "count"):
        return pd.DataFrame({name: array}), None
    if array.ndim == 1:
        notes.append("Numbered the values from 1, since they came without times.")
        counted = _columns({time: np.arange(1, len(array) + 1), name: array})
        return counted, time
    if array.ndim == 2:
        return pd.DataFrame(array, columns=[f"column {i + 1}" for i in range(array.shape[1])]), None
    raise ValueError("it is not a table")


def _columns(arrays: dict[str, Any]) -> pd.DataFrame:
    """Pair arrays by position, where pandas would align them by index."""
    if len(arrays) < 2:
        raise ValueError("its times and values have one name")
    if any(np.ndim(array) != 1 for array in arrays.values()):
        raise ValueError("times and values must each have one dimension")
    if len(lengths := {len(array) for array in arrays.values()}) > 1:
        raise ValueError(f"its lengths differ, {min(lengths)} and {max(lengths)}")
    kept = (list, tuple, np.ndarray, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)
    columns = {name: a if isinstance(a, kept) else np.asarray(a) for name, a in arrays.items()}
    return pd.DataFrame({name: pd.Series(a).reset_index(drop=True) for name, a in columns.items()})
