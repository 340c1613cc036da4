"""The reader's error, and the phrases that its messages and notes share."""

import json
import re
from collections.abc import Sequence

from fitting._base.errors import InputError

_LONGEST_QUOTE = 80


class CaseFileError(InputError):
    """Case data, or an option for reading them, that cannot be used without guessing."""


def option(name: str, value: str | bool | None = None) -> str:
    """Spell an option both as a study key or keyword and as a flag."""
    flag = "--" + name.replace("_", "-")
    if value is None or value is True:
        return f"`{name}` ({flag})"
    return f"{name} = {json.dumps(value, ensure_ascii=False)} ({flag} {value})"


def without_flags(message: str) -> str:
    """A message or a note for the author of a study, who has keys but no flags."""
    return re.sub(r" \(--[a-z-]+(?: [^()]+)?\)", "", message)


def quote(value: object) -> str:
    """Show a user's text short and with its control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def listing(items: Sequence[str], limit: int = 6, total: int | None = None) -> str:
    """Join the first few items, and count the rest."""
    shown = list(items[:limit])
    rest = (len(items) if total is None else total) - len(shown)
    if rest:
        shown.append(f"{rest:,} more")
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def quoted(items: Sequence[object], limit: int = 6) -> str:
    return listing([quote(item) for item in items[:limit]], limit, len(items))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
