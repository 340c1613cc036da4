"""A grid of cells from any source, in which each distinct cell is stored and parsed once."""

import contextlib
import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import pandas as pd

from fitting.cases._errors import CaseFileError, count, listing, quote

MAX_BYTES = 256 * 2**20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000
_CHUNK_CELLS = 200_000

# A float is a number that its source stored as one, so its decimal mark is not in doubt.
Cell = str | float

_INVISIBLE = re.compile(
    r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff"
    r"\ud800-\udfff]"
)
_RAISED_DIGITS = str.maketrans({digit: f"^{digit}" for digit in "⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉"})


def clean(value: object) -> Cell:
    """Make a cell of any value: trimmed and normalised text, a float, or "" for nothing."""
    if isinstance(value, str):
        if not value.isprintable():
            value = _INVISIBLE.sub("", value)
        if not value.isascii():
            # NFKC alone would turn a footnote mark, as in 12¹, into one more digit.
            value = unicodedata.normalize("NFKC", value.translate(_RAISED_DIGITS))
        return " ".join(value.split())
    if isinstance(value, float):
        return float(value) if value == value else ""
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return clean(pd.Timedelta(value) / pd.Timedelta(days=1))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            return clean(float(value))
    if isinstance(value, pd.Period):
        return str(value.asfreq("D", "end"))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return clean(str(value))


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def fold(cell: Cell) -> str:
    """Reduce a name to what a person hears: no case, accents or underscores."""
    letters = unicodedata.normalize("NFKD", text_of(cell).casefold().replace("_", " "))
    return "".join(letter for letter in letters if not unicodedata.combining(letter)).strip()


@dataclass(frozen=True)
class Column:
    """A run of cells, as its distinct cells in order of appearance and an index into them."""

    name: str
    cells: np.ndarray
    codes: np.ndarray
    lines: np.ndarray
    unit: str

    def __getitem__(self, position: int | np.integer) -> Cell:
        return self.cells[self.codes[position]]

    def place(self, position: int | np.integer) -> str:
        return f"{self.unit} {self.lines[position]}"

    def cite(self, code: int | np.integer) -> str:
        """A distinct cell, and where it first appears."""
        return f"{quote(text_of(self.cells[code]))} on {self.place(self.first(code))}"

    def first(self, code: int | np.integer) -> int:
        """The position at which a distinct cell first appears."""
        return int(np.argmax(self.codes == code))


@dataclass(frozen=True)
class Table:
    """Rows that are not empty. `cells[codes]` is the grid, and code 0 is the empty cell."""

    cells: np.ndarray
    codes: np.ndarray
    lines: np.ndarray
    unit: str = "row"
    names: list[str] = field(default_factory=list)
    # In delimited text, the number of cells on each line, where a wrong count shifts columns.
    lengths: np.ndarray | None = None
    header_length: int = 0
    header_line: int = 0
    # The day that a spreadsheet numbers 0.
    epoch: datetime.date = datetime.date(1899, 12, 30)

    def __len__(self) -> int:
        return len(self.codes)

    def row(self, index: int | np.integer) -> list[Cell]:
        return self.cells[self.codes[index]].tolist()

    def take(self, rows: np.ndarray | slice) -> "Table":
        lengths = None if self.lengths is None else self.lengths[rows]
        return replace(self, codes=self.codes[rows], lines=self.lines[rows], lengths=lengths)

    def column(self, index: int) -> Column:
        return self.block([index], self.names[index])

    def block(self, columns: Sequence[int], name: str) -> Column:
        """The cells of several columns, row by row."""
        codes, distinct = pd.factorize(self.codes[:, columns].ravel())
        lines = np.repeat(self.lines, len(columns))
        return Column(name, self.cells[distinct], codes, lines, self.unit)

    def places(self, rows: np.ndarray) -> str:
        """Name rows, given by index, as the user sees them."""
        shown = listing([str(line) for line in self.lines[rows[:6]]], total=len(rows))
        return f"{self.unit}{'s' if len(rows) > 1 else ''} {shown}"


def check_size(rows: int, columns: int) -> None:
    for size, limit, noun in (
        (rows, MAX_ROWS, "row"),
        (columns, MAX_COLUMNS, "column"),
        (rows * columns, MAX_CELLS, "cell"),
    ):
        if size > limit:
            raise CaseFileError(
                f"The table has more than {count(limit, noun)}, which is the limit. "
                "Save the part that you need as a file of its own."
            )


class CellPool:
    """Gathers the distinct cells of a table, a piece at a time."""

    def __init__(self) -> None:
        self._cells: list[Cell] = [""]

    def add(self, codes: np.ndarray, distinct: Iterable[object]) -> np.ndarray:
        """Take in a result of `pandas.factorize`, and return its codes in this pool."""
        offset = len(self._cells)
        self._cells.extend(map(clean, distinct))
        return np.where(codes < 0, 0, codes + offset).astype(np.int32)

    def table(self, grid: np.ndarray, lines: np.ndarray, lengths: np.ndarray | None) -> Table:
        merged, cells = pd.factorize(np.array(self._cells, dtype=object))
        table = Table(cells, merged.astype(np.int32)[grid], lines, lengths=lengths)
        filled = table.codes.any(axis=1)
        return table if filled.all() else table.take(np.flatnonzero(filled))


def table_of_rows(rows: Iterable[tuple[int, Sequence[object]]]) -> Table:
    """Build a table from line numbers and rows, holding few raw cells at any time."""
    pool, pieces = CellPool(), []
    lines: list[int] = []
    lengths: list[int] = []
    waiting: list[object] = []
    width = measured = 0
    # The last, empty row flushes what is waiting.
    for line, row in chain(rows, [(0, ())]):
        waiting += row
        if line:
            lines.append(line)
            lengths.append(len(row))
        if len(waiting) > _CHUNK_CELLS or not line:
            width = max([width, *lengths[measured:]])
            measured = len(lengths)
            check_size(len(lines), width)
            pieces.append(pool.add(*pd.factorize(np.array(waiting, dtype=object))))
            waiting = []
    counts = np.array(lengths, dtype=np.int32)
    grid = np.zeros((len(lines), width), dtype=np.int32)
    grid[np.arange(width) < counts[:, None]] = np.concatenate(pieces)
    return pool.table(grid, np.array(lines, dtype=np.int32), counts)


def joint_codes(keys: list[np.ndarray]) -> np.ndarray:
    """Number the distinct combinations of several arrays of codes, in order of appearance."""
    joint = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        joint = pd.factorize(joint * (int(key.max()) + 1) + key)[0]
    return joint
