"""Long work in chunks, which are kept as they finish and shared out among JAX's processes."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from jax.experimental import multihost_utils

from fitting._base.errors import InputError
from fitting._base.files import replace_files
from fitting._base.progress import Progress, shown

_PATTERN = "chunk-*.f64"


class Checkpoint:
    """The finished chunks of one piece of work, as bare floats. The first process keeps them."""

    def __init__(self, folder: str | os.PathLike[str] | None, fingerprint: str):
        self.folder = None if folder is None or jax.process_index() else Path(folder)
        self.fingerprint = fingerprint
        if self.folder is not None:
            replace_files(self.folder, {})

    def _name(self, index: int) -> str:
        return f"chunk-{self.fingerprint}-{index}.f64"

    def load(self, index: int, into: np.ndarray) -> bool:
        """Fill `into` with a chunk, if it is there and whole."""
        if self.folder is None:
            return False
        path = self.folder / self._name(index)
        if not path.is_file() or path.stat().st_size != into.nbytes:
            return False
        into[:] = np.fromfile(path, "<f8").reshape(into.shape)
        return True

    def save(self, index: int, chunk: np.ndarray) -> None:
        if self.folder is not None:
            replace_files(self.folder, {self._name(index): chunk.astype("<f8").tobytes()})


def discard_chunks(folder: Path) -> None:
    """Remove the chunks in a folder, and the folder if it holds nothing else."""
    with contextlib.suppress(OSError):
        for path in folder.glob(_PATTERN):
            path.unlink()
        folder.rmdir()


def run_chunks(
    solve: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    size: int,
    width: int,
    store: Checkpoint,
    progress: bool | Progress | None,
) -> np.ndarray:
    """`solve` of all the rows, `size` at a time, for `width` results each.

    The chunks do not depend on the number of processes, so neither do the results.
    """
    processes, me = jax.process_count(), jax.process_index()
    _check_agreement(store.fingerprint)
    results = np.zeros((math.ceil(len(rows) / size), size, width))
    done = _from_first(np.array([store.load(k, chunk) for k, chunk in enumerate(results)]))
    for index in np.flatnonzero(done):
        results[index] = _from_first(results[index])
    waiting = np.flatnonzero(~done)
    label = "Resuming the sweep" if done.any() else "Sweeping"
    with shown(progress if me == 0 else False) as report:
        report(label, min(len(rows), size * int(done.sum())), len(rows))
        for start in range(0, len(waiting), processes):
            turn = waiting[start : start + processes]
            mine = np.zeros((size, width))
            if me < len(turn):
                # Filling the last chunk with its own rows spares a second compilation.
                mine = solve(np.resize(rows[turn[me] * size :][:size], (size, rows.shape[1])))
            for index, chunk in zip(turn, _from_all(mine), strict=False):
                results[index], done[index] = chunk, True
                store.save(index, chunk)
            report(label, min(len(rows), size * int(done.sum())), len(rows))
    return results.reshape(-1, width)[: len(rows)]


def _from_all(array: np.ndarray) -> np.ndarray:
    if jax.process_count() == 1:
        return array[None]
    try:
        return multihost_utils.process_allgather(array)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(f"lost touch with the other processes ({error!s:.200})") from error


def _from_first(array: np.ndarray) -> np.ndarray:
    return np.array(_from_all(array)[0])


def _check_agreement(fingerprint: str) -> None:
    everyone = _from_all(np.frombuffer(fingerprint.encode(), np.uint8))
    if (differing := np.flatnonzero((everyone != everyone[0]).any(axis=1))).size:
        raise InputError(
            f"Process {differing[0]} has another study, or other versions, than process 0."
        )
