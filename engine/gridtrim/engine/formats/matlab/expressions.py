"""Evaluate MATLAB arithmetic on real matrices. Every value is a two-dimensional array."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gridtrim.engine.formats.matlab.statements import CodeError
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.runtime.arrays import Floats, Ints

_TOKEN = re.compile(
    r"(?P<space>\s*)(?:"
    r"(?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)"
    r"|(?P<symbol>\.[*/^]|[=~<>]=|\S))"
)
_CONSTANTS = {"pi": np.pi, "true": 1.0, "false": 0.0}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan")},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
}
_COMPARISONS: dict[str, np.ufunc] = {"==": np.equal, "<": np.less, ">": np.greater}
_COMPARISONS |= {"~=": np.not_equal, "<=": np.less_equal, ">=": np.greater_equal}
_ARITHMETIC: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract}
_ARITHMETIC |= {"*": np.multiply, "/": np.divide, "^": np.power}


class _Token(NamedTuple):
    """A number, name or symbol, and whether a space precedes it."""

    kind: str
    text: str
    spaced: bool  # inside square brackets, a space can separate elements


_END = _Token("end", "", True)


def scalar(value: float) -> Floats:
    return np.full((1, 1), value, np.float64)


def _combine(operator: str, left: Floats, right: Floats) -> Floats:
    """Element by element. Where MATLAB would do matrix algebra instead, it is refused."""
    is_scalar = left.size == 1, right.size == 1
    elementwise = {"*": any(is_scalar), "/": is_scalar[1], "^": all(is_scalar)}
    if not elementwise.get(operator, any(is_scalar) or left.shape == right.shape):
        raise CodeError(f"{operator!r} between matrices of these shapes is not supported")
    result: Floats = _ARITHMETIC[operator[-1]](left, right)
    return result


class ExpressionParser:
    """The tokens of one expression, evaluated by recursive descent with MATLAB's precedence."""

    def __init__(self, text: str, variables: Mapping[str, Floats]) -> None:
        self._tokens = [
            _Token(str(match.lastgroup), match[0].lstrip(), bool(match["space"]))
            for match in _TOKEN.finditer(text.rstrip())
        ] + [_END] * 2
        self._at = 0
        self._variables = variables
        self._in_brackets = False

    def value(self) -> Floats:
        value = self._sum()
        self._expect("")
        return value

    def condition(self) -> bool:
        negated = self._take("~")
        left = self._atom() if negated else self._sum()
        operator = "" if negated else self._take(*_COMPARISONS)
        right = self._sum() if operator else scalar(0)
        self._expect("")
        if left.size != 1 or right.size != 1 or np.isnan(left + right).any():
            raise CodeError("a condition must be about single numbers")
        return bool(_COMPARISONS[operator or ("==" if negated else "~=")](left, right).item())

    def row(self) -> list[float]:
        """The numbers between the brackets of one row of a matrix."""
        return self._elements("")

    def selection(self, matrix: Floats) -> tuple[Ints, Ints]:
        """The rows and columns that `(rows, columns)` picks."""
        picked = self._indices(matrix)
        self._expect("")
        return picked

    def _take(self, *texts: str) -> str:
        text = self._tokens[self._at].text
        self._at += text in texts
        return text if text in texts else ""

    def _expect(self, text: str) -> None:
        if self._tokens[self._at].text != text:
            raise self._unexpected()
        self._at += bool(text)

    def _unexpected(self) -> CodeError:
        text = self._tokens[self._at].text
        return CodeError(f"{quoted(text)} is not understood here" if text else "it ends too soon")

    def _within(self, in_brackets: bool, parse: Callable[[], Floats]) -> Floats:
        outer, self._in_brackets = self._in_brackets, in_brackets
        value = parse()
        self._in_brackets = outer
        return value

    def _sum(self) -> Floats:
        value = self._product()
        while not self._starts_element() and (operator := self._take("+", "-")):
            value = _combine(operator, value, self._product())
        return value

    def _starts_element(self) -> bool:
        """[1 -2] has two elements, but [1 - 2] and [1-2] have one."""
        here, following = self._tokens[self._at : self._at + 2]
        return self._in_brackets and here.spaced and not following.spaced

    def _product(self) -> Floats:
        value = self._signed(self._power)
        while operator := self._take("*", "/", ".*", "./"):
            value = _combine(operator, value, self._signed(self._power))
        return value

    def _signed(self, operand: Callable[[], Floats]) -> Floats:
        if sign := self._take("+", "-"):
            return -self._signed(operand) if sign == "-" else self._signed(operand)
        return operand()

    def _power(self) -> Floats:
        value = self._atom()
        while operator := self._take("^", ".^"):
            value = _combine(operator, value, self._signed(self._atom))
        return value

    def _atom(self) -> Floats:
        token = self._tokens[self._at]
        if token.text == "(":
            return self._parenthesised()
        if self._take("["):
            return np.array([self._elements("]")], np.float64)
        if token.kind not in ("number", "name"):
            raise self._unexpected()
        self._at += 1
        if token.kind == "name":
            return self._named(token.text)
        return scalar(float(token.text.lower().replace("d", "e")))

    def _parenthesised(self) -> Floats:
        self._expect("(")
        value = self._within(False, self._sum)
        self._expect(")")
        return value

    def _named(self, name: str) -> Floats:
        following = self._tokens[self._at]
        called = following.text == "(" and not (self._in_brackets and following.spaced)
        if name in self._variables:
            value = self._variables[name]
            return value[np.ix_(*self._indices(value))] if called else value
        if called and name in _FUNCTIONS:
            result: Floats = _FUNCTIONS[name](self._parenthesised())
            return result
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        raise CodeError(f"{quoted(name)} is no known number, variable or function")

    def _elements(self, closer: str) -> list[float]:
        elements = []
        while self._tokens[self._at].text != closer:
            element = self._within(True, self._sum)
            if element.size != 1:
                raise CodeError("joining matrices is not supported")
            elements.append(element.item())
            following = self._tokens[self._at]
            if not (self._take(",") or following.spaced or following.text == closer):
                raise self._unexpected()
        self._expect(closer)
        return elements

    def _indices(self, matrix: Floats) -> tuple[Ints, Ints]:
        self._expect("(")
        rows = self._index(matrix.shape[0])
        if not self._take(","):
            raise CodeError("only indexing by (rows, columns) is supported")
        columns = self._index(matrix.shape[1])
        self._expect(")")
        return rows, columns

    def _index(self, size: int) -> Ints:
        if self._take(":"):
            return np.arange(size)
        first = self._positions(size)
        if not self._take(":"):
            return first
        last = self._positions(size)
        if first.size != 1 or last.size != 1:
            raise CodeError("a range must run between single numbers")
        return np.arange(first.item(), last.item() + 1)

    def _positions(self, size: int) -> Ints:
        index = scalar(size) if self._take("end") else self._within(False, self._sum)
        whole = (index >= 1) & (index <= size) & (index == np.floor(index))
        if not whole.all() or len(np.unique(index)) < index.size:
            raise CodeError(f"indices must be distinct whole numbers from 1 to {size}")
        return index.ravel(order="F").astype(np.int64) - 1
