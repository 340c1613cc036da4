"""From an expression's text to a program for a stack of numbers.

Python's own parser would refuse a name such as `lambda`, and would rewrite some Greek letters.
"""

import functools
import math
import re
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np

from fracjax.models._functions import ARITHMETIC, FUNCTIONS, negate
from fracjax.models._names import quoted, suggestion
from fracjax.models._syntax import Phrase, Term

MAX_LENGTH = 10_000
MAX_DEPTH = 50

_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|[-+*/^(),]")
# `infection.total` is one name, which must be declared like any other.
_TOTAL = re.compile(r"\.total\b")
_HINTS = {
    **dict.fromkeys("<>=≤≥", " For a switch, write step(t - 10): 0 up to t = 10, then 1."),
    **dict.fromkeys("×·⋅∗", " Write * to multiply."),
    **dict.fromkeys("−–—", " Write - to subtract."),
    **dict.fromkeys("²³", " Write ** for a power."),
    **dict.fromkeys("[]{}", " Use round brackets."),
}
_ELSEWHERE = {
    "lag": "only the rate of a flow, or an equation, can hold a lag.",
    "sum": "sum adds the groups of strata, and there are none here.",
}


class ExpressionError(ValueError):
    """An expression cannot be read or evaluated. The message says where and why."""


class Operation(NamedTuple):
    """Replace the top `arity` numbers of the stack by `apply` of them."""

    apply: Callable[..., Any]
    arity: int
    #: As written: `+` or `exp`.
    symbol: str


class Call(NamedTuple):
    """Apply the function that the values hold as `name()`."""

    name: str


class Lagged(NamedTuple):
    """Push what a program gives on the values that `lag()` returns for the text of a lag."""

    program: tuple[Any, ...]
    lag: str


#: Push a number, push the value of a name, or one of those above.
Instruction = float | str | Operation | Call | Lagged


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(
    text: str, names: Collection[str] | None, functions: Collection[str] = ()
) -> tuple[tuple[Instruction, ...], Phrase]:
    """The program of `text`, with its constant parts already computed; and its tree.

    Without `names`, any name and any function of one argument is taken.
    """
    if not isinstance(text, str):
        raise ExpressionError(f"An expression must be text, got {quoted(text)}.")
    if len(text) > MAX_LENGTH:
        raise ExpressionError(
            f"The expression {quoted(text)} has {len(text):,} characters; "
            f"the limit is {MAX_LENGTH:,}."
        )
    if not text.strip():
        raise ExpressionError("The expression is empty.")
    return _Parser(text, names, functions).read()


@functools.lru_cache(maxsize=4096)
def tree_of(text: str) -> Phrase:
    """That of any text. One that is no expression has no terms, and is refused where it is used."""
    try:
        return parse(text, None)[1]
    except ExpressionError:
        return Phrase(0, len(text), ())


class _Parser:
    """Recursive descent, with Python's precedence."""

    def __init__(self, text: str, names: Collection[str] | None, functions: Collection[str]):
        self.text, self.functions = text, functions
        self.names, self.takes_any = names or (), names is None
        self.terms: list[Term] = []
        self.program: list[Instruction] = []
        self.tokens = self._scan()
        self.next = next(self.tokens)

    def read(self) -> tuple[tuple[Instruction, ...], Phrase]:
        self._sum(0)
        if self.next.kind != "end":
            self._unexpected("an operator")
        return tuple(self.program), Phrase(0, len(self.text), tuple(self.terms))

    def _scan(self) -> Iterator[_Token]:
        text, start = self.text, 0
        while start < len(text):
            end = start + 1
            if match := _NUMBER.match(text, start) or _SYMBOL.match(text, start):
                end = match.end()
                yield _Token("number" if match.re is _NUMBER else "symbol", match[0], start)
            elif text[start].isidentifier():
                while end < len(text) and f"_{text[end]}".isidentifier():
                    end += 1
                if total := _TOTAL.match(text, end):
                    end = total.end()
                yield _Token("name", text[start:end], start)
            elif not text[start].isspace():
                self._fail(start, f"{text[start]!r} is not allowed.{_HINTS.get(text[start], '')}")
            start = end
        while True:
            yield _Token("end", "", len(text))

    def _take(self) -> _Token:
        token, self.next = self.next, next(self.tokens)
        return token

    def _sum(self, depth: int) -> None:
        self._product(depth)
        while self.next.text in ("+", "-"):
            token = self._take()
            self._product(depth)
            self._emit(ARITHMETIC[token.text], 2, token)

    def _product(self, depth: int) -> None:
        self._factor(depth)
        while self.next.text in ("*", "/"):
            token = self._take()
            self._factor(depth)
            if token.text == "/" and self.program[-1] == 0.0:
                self._fail(token.position, "this divides by zero.")
            self._emit(ARITHMETIC[token.text], 2, token)

    def _factor(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            self._fail(self.next.position, f"nested more than {MAX_DEPTH} deep.")
        if self.next.text in ("+", "-"):
            token = self._take()
            self._factor(depth + 1)
            if token.text == "-":
                self._emit(negate, 1, token)
            return
        self._atom(depth)
        if self.next.text in ("**", "^"):
            token = self._take()
            self._factor(depth + 1)
            self._emit(ARITHMETIC[token.text], 2, token)

    def _atom(self, depth: int) -> None:
        if self.next.kind not in ("number", "name") and self.next.text != "(":
            self._unexpected("a number, a name or '('")
        token = self._take()
        if token.kind == "number":
            self._push(float(token.text), token)
        elif token.text == "(":
            self._sum(depth + 1)
            self._close(token)
        elif self.next.text == "(":
            self._call(token, depth)
        elif token.text == "t" or token.text in self.names or self.takes_any:
            self.program.append(token.text)
            self.terms.append(Term(token.text, token.position, token.position + len(token.text)))
        elif token.text == "pi":
            self.program.append(math.pi)
        elif token.text in FUNCTIONS:
            self._fail(token.position, f"{token.text} is a function; write {token.text}(...).")
        else:
            hint = suggestion(token.text, [*self.names, "t"])
            if token.text.endswith(".total") and not any("." in name for name in self.names):
                hint = "Only an observed `level` can read a flow's running total."
            self._fail(token.position, f"unknown name {quoted(token.text)}. {hint}")

    def _call(self, name: _Token, depth: int) -> None:
        if name.text in self.functions or (self.takes_any and name.text not in FUNCTIONS):
            self._given_call(name, depth)
            return
        if name.text not in FUNCTIONS:
            known = [*FUNCTIONS, *self.functions]
            problem = f"unknown function {quoted(name.text)}. {suggestion(name.text, known)}"
            if name.text in _ELSEWHERE:
                problem = _ELSEWHERE[name.text]
            elif name.text == "t" or name.text in self.names:
                problem = f"{quoted(name.text)} is not a function. Write * to multiply."
            self._fail(name.position, problem)
        function, bracket, arguments = FUNCTIONS[name.text], self._take(), [self._argument(depth)]
        while self.next.text == ",":
            self._take()
            arguments.append(self._argument(depth))
        self._close_call(name, bracket, arguments)
        arity = len(arguments)
        if function.takes_several != (arity > 1):
            wanted = "two or more arguments" if function.takes_several else "one argument"
            self._fail(name.position, f"{name.text} takes {wanted}, got {arity}.")
        self._emit(function.apply, arity, name)

    def _given_call(self, name: _Token, depth: int) -> None:
        bracket, first = self._take(), len(self.program)
        arguments = [self._argument(depth)]
        if name.text != "lag":
            self._close_call(name, bracket, arguments)
            self.program.append(Call(name.text))
            return
        program, start = tuple(self.program[first:]), self.next.position + 1
        if self._take().text != ",":
            self._fail(name.position, "lag takes what to read and how long ago, as in lag(I, tau).")
        arguments.append(self._argument(depth))
        if any(step == "t" or isinstance(step, Lagged) for step in self.program[first:]):
            self._fail(name.position, "a lag can hold neither t nor another lag.")
        self.program[first:] = [Lagged(program, self.text[start : self.next.position].strip())]
        self._close_call(name, bracket, arguments)

    def _argument(self, depth: int) -> Phrase:
        outer, self.terms, start = self.terms, [], self.next.position
        self._sum(depth + 1)
        inner, self.terms = self.terms, outer
        return Phrase(start, self.next.position, tuple(inner))

    def _close_call(self, name: _Token, bracket: _Token, arguments: list[Phrase]) -> None:
        self.terms.append(Term(name.text, name.position, self.next.position + 1, tuple(arguments)))
        self._close(bracket)

    def _close(self, bracket: _Token) -> None:
        if self.next.kind == "end":
            self._fail(bracket.position, "this '(' is never closed.")
        if self.next.text != ")":
            self._unexpected("an operator or ')'")
        self._take()

    def _emit(self, apply: Callable[..., Any], arity: int, token: _Token) -> None:
        operands = self.program[-arity:]
        if all(isinstance(operand, float) for operand in operands):
            del self.program[-arity:]
            with np.errstate(all="ignore"):
                self._push(float(apply(np, *operands)), token)
        else:
            self.program.append(Operation(apply, arity, token.text))

    def _push(self, number: float, token: _Token) -> None:
        if not math.isfinite(number):
            self._fail(token.position, f"{quoted(token.text)} does not give a finite real number.")
        self.program.append(number)

    def _unexpected(self, wanted: str) -> NoReturn:
        token = self.next
        found = "the end" if token.kind == "end" else quoted(token.text)
        juxtaposed = token.kind in ("number", "name") or token.text == "("
        hint = " Write * to multiply." if juxtaposed else ""
        self._fail(token.position, f"expected {wanted}, found {found}.{hint}")

    def _fail(self, position: int, problem: str) -> NoReturn:
        start, end = max(0, position - 40), position + 40
        excerpt = "…" * (start > 0) + self.text[start:end] + "…" * (end < len(self.text))
        raise ExpressionError(f"In {excerpt!r}, at character {position + 1}: {problem}")
