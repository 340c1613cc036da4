"""Writing files so that a failure or an interruption leaves the earlier ones as they were."""

import contextlib
import csv
import errno
import io
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# Where the list separator is a semicolon or a tab, a spreadsheet begins a new cell after one.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[ "\u00a0\ufeff]*[-=+@－＝＋＠])""")


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> Path:
    """Write one file, as UTF-8 if it is text. It is either whole or as it was."""
    path = Path(path)
    replace_files(path.parent, {path.name: content})
    return path


def replace_files(
    directory: str | os.PathLike[str], files: Mapping[str, str | bytes | None]
) -> None:
    """Write all of these files or none, and leave the directory's other files alone.

    A name may lead through folders. A file whose content is None is removed.

    Raises:
        OSError: With the path of the file or the folder that could not be written.
    """
    directory = Path(directory)
    if directory.exists() and not directory.is_dir():
        raise NotADirectoryError(errno.ENOTDIR, "It is a file, not a folder", str(directory))
    with _blamed_on(directory):
        directory.mkdir(parents=True, exist_ok=True)
        # Not `mkdtemp`, whose files would keep its owner-only permissions on Windows.
        (staging := directory / f".fracjax-{secrets.token_hex(8)}").mkdir()
    moves = [
        (directory / name, staging / f"new-{index}", staging / f"old-{index}")
        for index, name in enumerate(files)
    ]
    begun = []
    try:
        for (target, new, old), content in zip(moves, files.values(), strict=True):
            with _blamed_on(target):
                _stage(target, new, old, content)
        for target, new, old in moves:
            begun.append((target, old))
            try:
                with _blamed_on(target):
                    _put_in_place(new, target)
            except OSError:
                # It is as it was, and a file that is held open could not be put back either.
                begun.pop()
                raise
    except BaseException:
        # If this fails too, the staging folder stays, with the earlier files in it.
        for target, old in begun:
            _put_in_place(old, target)
        shutil.rmtree(staging, ignore_errors=True)
        raise
    shutil.rmtree(staging, ignore_errors=True)


def _stage(target: Path, new: Path, old: Path, content: str | bytes | None) -> None:
    """Do all that needs space on the disk: write the new file, and keep hold of the old one."""
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "It is a folder, not a file", str(target))
    if content is not None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with new.open("wb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
    if not os.path.lexists(target):
        return
    if content is not None and target.exists():
        with contextlib.suppress(OSError):
            shutil.copymode(target, new)
    try:
        os.link(target, old, follow_symlinks=False)
    except (OSError, NotImplementedError):
        shutil.copy2(target, old, follow_symlinks=False)


def _put_in_place(source: Path, target: Path) -> None:
    if os.path.lexists(source):
        os.replace(source, target)
    else:
        target.unlink(missing_ok=True)


@contextlib.contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def csv_text(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A table as CSV. Numbers keep all their digits, and None and NaN are empty cells.

    Text that a spreadsheet would take for a formula gets an apostrophe before it.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(csv_cell, header))
    writer.writerows(map(csv_cell, row) for row in rows)
    return text.getvalue()


def csv_cell(value: Any) -> str:
    """The text of one cell."""
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value) + 0.0).removesuffix(".0")
    if isinstance(value, int | np.integer):
        return str(value)
    return _FORMULA_START.sub(r"\1'", str(value))
