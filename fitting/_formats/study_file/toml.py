"""From a file to TOML tables of bounded size, and checks on their keys."""

import codecs
import datetime
import json
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from fitting._studies.data import StudyError
from fracjax.models import quoted, suggestion

FORMAT = 1
MAX_BYTES = 2**21
MAX_DEPTH = 16

# tomllib's time and memory grow with the square of the number of parts in a dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
_HINTS = {
    r"^```": "Remove the lines of backticks that were copied with the study.",
    r"[“”‘’„]": "Use straight quotes.",
    r"[\u00a0\u202f\u200b\u3000]": "The line holds an invisible character; retype its spaces.",
    r'"[^"]*\\': "Between double quotes a backslash begins an escape. Write a path with /, not \\.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point and no thousands marks.",
    r"=\s*-?\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5 and 1.0.",
    r"=\s*\d{1,4}[-/.]\d\d?[-/.]\d": "Write a date as YYYY-MM-DD.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*(?!true|false|inf)[^\W\d]|=\s*[\d.]+\s*[*/]": "Text and expressions go in quotes.",
    r"^\s*[^\s\"'=#]*[^\x00-\x7f][^\s=]*\s*=": "A name with such letters goes in quotes.",
}


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables, less its `format`, which is checked."""
    text = _decode(_read(path)).replace("\r\n", "\n").replace("\r", "\n")
    too_deep = f"the file nests its tables or lists more than {MAX_DEPTH} deep."
    if _LONG_KEY.search(text):
        raise StudyError(too_deep)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise StudyError(_syntax_message(str(error), text)) from None
    except RecursionError:
        raise StudyError(too_deep) from None
    except ValueError:
        raise StudyError("a number has too many digits.") from None
    _check_format(_plain("format", document.pop("format", None), 0))
    return {key: _plain(key, value, 1) for key, value in document.items()}


def _read(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise StudyError("is not a file." if path.exists() else "there is no such file.")
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise StudyError(f"cannot be read: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise StudyError(f"is larger than the limit of {MAX_BYTES // 2**20} MB.")
    return content


def _decode(content: bytes) -> str:
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content:
        raise StudyError("is not a text file in UTF-8. Save it as UTF-8.")
    try:
        return content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise StudyError(f"line {line} is not UTF-8 text. Save the file as UTF-8.") from None


def _syntax_message(problem: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)$", problem)
    lines = text.rstrip().split("\n")
    number = min(int(place[1]), len(lines)) if place else len(lines)
    line, cause = lines[number - 1][:300], problem.rpartition(" (at ")[0][:200]
    hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line)), "")
    if cause.startswith("Cannot"):
        hint = "Each key and each [table] may appear once; [[observe]] takes double brackets."
    return f"line {number}, {quoted(line.strip(), 100)}, is not TOML: {cause}. {hint}".strip()


def _check_format(version: Any) -> None:
    if version is None:
        raise StudyError(f"format: is missing. Begin the file with the line `format = {FORMAT}`.")
    if type(version) is not int or version < 1:
        raise StudyError(f"format: must be the number {FORMAT}, got {quoted(version)}.")
    if version > FORMAT:
        raise StudyError(
            f"format: this file is of format {version}, and this version of fracjax reads "
            f"format {FORMAT}. Update fracjax."
        )


def _plain(key: str, value: Any, depth: int) -> Any:
    """Refuse what TOML allows and no key takes, so that later checks need not think of it."""
    if depth > MAX_DEPTH:
        raise StudyError(f"{key[:100]}: nests more than {MAX_DEPTH} deep.")
    if isinstance(value, dict):
        return {name: _plain(f"{key}.{name}", item, depth + 1) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(key, item, depth + 1) for item in value]
    if isinstance(value, int) and abs(value) >= 2**63:
        raise StudyError(f"{key}: is too large for a whole number. Write it like 1e20.")
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    if isinstance(value, datetime.datetime | datetime.time):
        raise StudyError(f"{key}: give a date without a time of day, got {value}.")
    return value


def as_table(
    key: str,
    value: Any,
    known: Collection[str] | None = None,
    required: Collection[str] = (),
    homes: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """A copy of a table that has only `known` keys. `homes` says where stray ones belong."""
    if not isinstance(value, dict):
        raise StudyError(f"{key}: must be a table, got {quoted(value)}.")
    prefix = f"{key}." if key else ""
    for name in value:
        if known is not None and name not in known:
            hint = suggestion(name, known)
            if home := (homes or {}).get(name):
                hint = f"It belongs {home}.{f' {hint}' if hint.startswith('Did') else ''}"
            raise StudyError(f"{prefix}{name[:100]}: is not a known key. {hint}")
    for name in required:
        if name not in value:
            raise StudyError(f"{prefix}{name}: is missing.")
    return dict(value)


def as_text(key: str, value: Any) -> str:
    if not isinstance(value, str):
        raise StudyError(f"{key}: must be text in quotes, got {quoted(value)}.")
    return value


def as_path(key: str, value: Any, folder: Path) -> Path:
    """A file's path, from the study's `folder`. It may be written as on Windows."""
    text = as_text(key, value)
    if re.search(r"[\x00-\x1f]", text):
        typed = json.dumps(text, ensure_ascii=False)[:200]
        raise StudyError(
            f"{key}: in {typed} a backslash begins an escape, such as \\n for a new line. Write "
            f"the path with /, as {typed.replace(chr(92), '/')}."
        )
    if "\\" in text and not os.path.exists(folder / text):
        text = text.replace("\\", "/")
    return folder / os.path.expanduser(text)


def unquote_date(key: str, value: Any) -> Any:
    """Take "2020-03-09" as the date that it is. As an expression it would be 2008."""
    if not isinstance(value, str):
        return value
    if not re.fullmatch(r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d{4}", value.strip()):
        return value
    try:
        return datetime.date.fromisoformat(value.strip())
    except ValueError:
        raise StudyError(f"{key}: {quoted(value)} is not a date as YYYY-MM-DD.") from None
