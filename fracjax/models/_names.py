"""Checks on the names that users write."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any

_LISTED = 20


def quoted(text: Any, width: int = 60) -> str:
    """A user's text, made short and printable for a message."""
    shown = repr(text)
    return shown if len(shown) <= width else f"{shown[:width]}…"


def suggestion(name: Any, known: Collection[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    written = str(name)[:100]
    near = [other for other in known if other.lower() == written.lower()]
    near = near or difflib.get_close_matches(written, list(known), n=1)
    if near:
        return f"Did you mean {quoted(near[0])}?"
    if not known:
        return "There are none."
    more = ", …" if len(known) > _LISTED else ""
    return f"Choose from {', '.join(list(known)[:_LISTED])}{more}."


def check_known(names: Iterable[Any], known: Collection[str], kind: str, place: str) -> None:
    """Refuse the first of `names` that is not `known`."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ValueError(f"{place}: unknown {kind} {quoted(name)}. {suggestion(name, known)}")
