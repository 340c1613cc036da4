"""Text, names, expressions and tables as LaTeX that needs no package. Users' text stays text."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from fracjax.models import Expression

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", f"{_LOWER} {_UPPER}".split(), strict=True))
_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "#$%&_{}"},
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    **{mark: f"${mark}$" for mark in "<>|"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "–": "--",
    "−": "$-$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "∞": r"$\infty$",
    "…": r"\ldots{}",
}
# Of these, LaTeX's default encoding lacks only a few.
_UNSET = "ÐÞðþ"
_SUM, _SIGNED, _PRODUCT, _ATOM = range(4)


class Table(NamedTuple):
    """Cells of plain text. The first column names the rows."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def escaped(text: str) -> str:
    """A letter that pdfLaTeX cannot set is written as its code point."""

    def one(letter: str) -> str:
        if letter in _ESCAPES:
            return _ESCAPES[letter]
        if unicodedata.category(letter)[0] in "CZ":
            return " "
        known = letter.isascii() or ("À" <= letter <= "ÿ" and letter not in _UNSET)
        return letter if known else f"U+{ord(letter):04X}"

    return "".join(map(one, text))


def tabular(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        # A hyphen is too short for a minus.
        return (
            " & ".join(re.sub(r"(^|[ (])-(?=\d)", r"\1$-$", escaped(cell)) for cell in cells)
            + r" \\"
        )

    columns = "l" + "r" * (len(table.header) - 1)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", line(table.header), r"\hline"]
    return "\n".join([*lines, *map(line, table.rows), r"\hline", r"\end{tabular}", ""])


def symbol(name: str) -> str:
    """A name in a formula: `beta_old` is β with a subscript, and `r1` has one too."""

    def word(text: str) -> str:
        if (greek := _GREEK.get(text, text)) in _GREEK.values():
            return f"\\{greek} "
        plain = "".join(
            c if c.isascii() and c.isalnum() else r"\_" if c == "_" else f"U{ord(c):04X}"
            for c in text
        )
        return plain if len(plain) == 1 else rf"\mathrm{{{plain}}}"

    parts = re.fullmatch(r"([^_\d]+)(?:_(.+)|(\d+))|([A-Z])([a-z])", name)
    if parts is None or name in _GREEK.values():
        return word(name)
    base, below = filter(None, parts.groups())
    return f"{word(base)}_{{{word(below)}}}"


def _leaf(value: float | str) -> tuple[str, int]:
    if isinstance(value, str):
        return symbol(value), _ATOM
    digits, _, power = f"{value:.6g}".partition("e")
    if power:
        return rf"{digits} \cdot 10^{{{int(power)}}}", _SUM if value < 0 else _PRODUCT
    return digits, _SUM if value < 0 else _ATOM


def _tight(part: tuple[str, int], least: int) -> str:
    return part[0] if part[1] >= least else rf"\left({part[0]}\right)"


def _node(name: str, *parts: tuple[str, int]) -> tuple[str, int]:
    first, last = parts[0], parts[-1]
    if name in ("+", "-"):
        term = last[0] if name == "+" and last[1] != _SIGNED else _tight(last, _PRODUCT)
        return (f"{first[0]} {name} {term}", _SUM) if len(parts) > 1 else (name + term, _SIGNED)
    if name == "*":
        left, right = _tight(first, _SIGNED), _tight(last, _PRODUCT)
        # Side by side, two words would read as one.
        dot = right[0].isdigit() or right.startswith(r"\mathrm") or re.search(r"mathrm{\w+}$", left)
        level = _SIGNED if first[1] == _SIGNED else _PRODUCT
        return left + (r" \cdot " if dot else r"\,") + right, level
    if name == "/":
        return rf"\frac{{{first[0]}}}{{{last[0]}}}", _PRODUCT
    if name in ("^", "**"):
        return f"{{{_tight(first, _ATOM)}}}^{{{last[0]}}}", _PRODUCT
    if name == "sqrt":
        return rf"\sqrt{{{first[0]}}}", _ATOM
    if name == "lag":
        return rf"{_tight(first, _ATOM)}\left(t - {_tight(last, _PRODUCT)}\right)", _PRODUCT
    return rf"{symbol(name)}\left({', '.join(part[0] for part in parts)}\right)", _ATOM


def formula(expression: Expression, as_term: bool) -> str:
    """With `as_term`, a sum is put in brackets."""
    return _tight(expression.fold(_leaf, _node), _PRODUCT if as_term else _SUM).strip()
