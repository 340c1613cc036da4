"""Batches: named tuples of arrays with a row for each member."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

Batch = TypeVar("Batch", bound=tuple)


def take(batch: Batch, rows: Any) -> Batch:
    """Some members of a batch."""
    return type(batch)(*(field[rows] for field in batch))


def put(batch: Batch, rows: Any, members: Batch) -> None:
    """Overwrite some members of a batch."""
    for field, new in zip(batch, members, strict=True):
        field[rows] = new


def stacked(members: Sequence[Batch]) -> Batch:
    """A batch of these single members."""
    return type(members[0])(*map(np.array, zip(*members, strict=True)))


def repeated(member: Batch, count: int) -> Batch:
    """A batch of copies of one member."""
    return type(member)(*(np.repeat(np.asarray(field)[None], count, axis=0) for field in member))
