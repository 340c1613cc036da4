"""The folder of JAX's compilation cache, in which our stored programs have a folder too.

Reason: JAX writes an entry in place and never replaces one, so one that was cut short is compiled
again in every run; and its size limit needs a lock and another package. It does not document the
entries' names or their compression. Fallback: a file of another form is left alone.
"""

import contextlib
import hashlib
import os
import stat
import tempfile
import zlib
from pathlib import Path

PROGRAMS = "fracjax-programs"
_ENTRIES = "*-cache"
_ZLIB, _ZSTD = b"\x78", b"\x28"


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def programs_folder(cache: Path) -> Path | None:
    """Our folder, if it can be had and nobody else can write there: its files are run as code."""
    if not hasattr(os, "geteuid"):
        return None
    folder = cache / PROGRAMS
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    return folder if stat.S_ISDIR(status.st_mode) and _is_private(status) else None


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read_program(path: Path) -> bytes | None:
    """What `write_program` wrote under this name, if it is whole and only we could have."""
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW), "rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if seal != _seal(path, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # for `trim`
    return content


def write_program(path: Path, content: bytes) -> None:
    """Write all of it or nothing. A full disk only means compiling again."""
    with contextlib.suppress(OSError):
        descriptor, partial = tempfile.mkstemp(dir=path.parent)
        try:
            with open(descriptor, "wb") as file:
                file.write(_seal(path, content) + content)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)


def _is_damaged(entry: bytes) -> bool:
    from jax._src import compilation_cache

    if entry.startswith(_ZLIB):
        decompress = zlib.decompress
    elif not entry.startswith(_ZSTD):
        return not entry.strip(b"\0")
    elif compilation_cache.compress_executable(b"").startswith(_ZSTD):
        decompress = compilation_cache.decompress_executable  # type: ignore[assignment]
    else:  # another Python wrote it
        return False
    try:
        decompress(entry)
    except Exception:
        return True
    return False


def heal(cache: Path) -> None:
    """Delete JAX's damaged entries, looking at those that have changed since the last time."""
    stamp = cache / ".fracjax-checked"
    with contextlib.suppress(OSError, ImportError, AttributeError):
        checked = stamp.stat().st_mtime if stamp.exists() else 0.0
        stamp.touch()
        for path in cache.glob(_ENTRIES):
            with contextlib.suppress(OSError):
                if path.stat().st_ctime >= checked and _is_damaged(path.read_bytes()):
                    path.unlink()


def trim(cache: Path, max_bytes: float, *, jax_entries: bool) -> None:
    """Delete the least recently used of our programs, and of JAX's entries, down to this size."""
    entries = []
    with contextlib.suppress(OSError):
        paths = [*cache.glob(_ENTRIES)] if jax_entries else []
        if folder := programs_folder(cache):
            paths += folder.iterdir()
        for path in paths:
            with contextlib.suppress(OSError):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        if size <= max_bytes:
            max_bytes -= size
        else:
            with contextlib.suppress(OSError):
                path.unlink()
