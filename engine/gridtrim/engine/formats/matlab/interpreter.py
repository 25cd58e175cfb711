"""Interpret a case file's statements to get the struct that it returns. No code is executed."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from gridtrim.engine.formats.matlab.expressions import ExpressionParser, scalar
from gridtrim.engine.formats.matlab.literals import read_matrix, read_strings
from gridtrim.engine.formats.matlab.statements import CodeError, Statement, statements
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.errors import InputError

_FUNCTION = re.compile(r"function\s*(?:\[\s*(\w+)\s*\]|\s(\w+))\s*=.*")
_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*+)\s*+(\([^=]*\))?\s*=(?!=)\s*(.*)")
_UNPACKING = re.compile(r"\[([\w\s,~]*)\]\s*=\s*(\w+)(?:\(\))?")
_WORD = re.compile(r"\w*")
_BLOCKS = ("if", "for", "parfor", "while", "switch", "try")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch")
_REMEDY = "load the case in MATPOWER and write it out with savecase"

# The outputs of each function such as idx_bus, in order, under their usual names.
Constants = Mapping[str, Mapping[str, int]]


@dataclass
class CaseStruct:
    """The wanted fields that the file sets, and the lines on which it sets them."""

    numbers: dict[str, Floats] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    line: dict[str, int] = field(default_factory=dict)
    row_lines: dict[str, Ints] = field(default_factory=dict)


def interpret(
    text: str, source: object, fields: Collection[str], constants: Constants
) -> CaseStruct:
    interpreter = _Interpreter(statements(text), fields, constants)
    try:
        with np.errstate(all="ignore"):  # NaN and infinity are judged where they are used
            interpreter.run()
    except CodeError as error:
        raise InputError(error.cause, source, error.line or interpreter.line) from error
    except RecursionError as error:
        raise InputError("brackets or signs nest too deeply", source, interpreter.line) from error
    return interpreter.struct


def _first_word(statement: Statement) -> str:
    return _WORD.findall(statement.rows[0])[0] or statement.rows[0][0]


class _Interpreter:
    """The statements still to run, the variables, and the `if` blocks that are open."""

    def __init__(
        self, source: Iterator[Statement], fields: Collection[str], constants: Constants
    ) -> None:
        self._source, self._fields, self._constants = source, fields, constants
        self._variables: dict[str, Floats] = {}
        self._result = "mpc"
        self._open_ifs: list[int] = []
        self.struct = CaseStruct()
        self.line = 1

    def run(self) -> None:
        for count, statement in enumerate(self._source):
            self.line, word = statement.lines[0], _first_word(statement)
            if word == "return":
                return
            if word == "function" and count == 0:
                self._declare(statement.rows[0])
            elif word == "function" or (word in _ENDS and not self._open_ifs):
                self._expect_only_functions(statement)
                break
            else:
                self._step(word, statement)
        if self._open_ifs:
            raise CodeError("this 'if' has no 'end'", self._open_ifs[-1])

    def _expect_only_functions(self, last: Statement) -> None:
        """Refuse code after a stray `end`. Skipping it would misread the case."""
        following = last if _first_word(last) == "function" else next(self._source, None)
        if following and _first_word(following) != "function":
            raise CodeError("this 'end' closes nothing; remove it")

    def _declare(self, text: str) -> None:
        if not (match := _FUNCTION.fullmatch(text)):
            raise CodeError(f"a version 2 case starts with 'function mpc = NAME'; {_REMEDY}")
        self._result = match[1] or match[2]

    def _step(self, word: str, statement: Statement) -> None:
        text = statement.rows[0]
        if word == "if":
            self._enter_if(statement)
        elif word in ("else", "elseif") and self._open_ifs:
            self._skip(_ENDS)
            self._open_ifs.pop()
        elif word in _ENDS:
            self._open_ifs.pop()
        elif text == "define_constants":
            for names in self._constants.values():
                self._variables |= {name: scalar(value) for name, value in names.items()}
        elif (match := _UNPACKING.fullmatch(text)) and match[2] in self._constants:
            values = map(scalar, self._constants[match[2]].values())
            self._variables.update(zip(match[1].replace(",", " ").split(), values, strict=False))
        elif match := _ASSIGNMENT.fullmatch(text):
            value = Statement(statement.lines, [match[3], *statement.rows[1:]])
            self._assign(match[1], match[2], value)
        else:
            raise CodeError(f"the statement {quoted(text)} is not supported; {_REMEDY}")

    def _enter_if(self, clause: Statement) -> None:
        """Move to the branch of an `if` that holds, or past its end."""
        opened = self.line
        while (word := _first_word(clause)) not in _ENDS:
            self.line, rest = clause.lines[0], ";".join(clause.rows).removeprefix(word)
            if word == "else" and rest:
                raise CodeError("put what follows 'else' on a line of its own")
            if word == "else" or ExpressionParser(rest, self._variables).condition():
                self._open_ifs.append(opened)
                return
            clause = self._skip((*_ENDS, "else", "elseif"))

    def _skip(self, until: tuple[str, ...]) -> Statement:
        depth = 0
        for statement in self._source:
            word = _first_word(statement)
            if not depth and word in until:
                return statement
            depth += (word in _BLOCKS) - (word in _ENDS)
        raise CodeError("this 'if' has no 'end'")

    def _assign(self, name: str, index: str | None, value: Statement) -> None:
        owner, _, member = name.partition(".")
        if name == self._result:
            if index or value.rows not in (["struct"], ["struct()"]) or self.struct.line:
                raise CodeError(f"{name} is not set field by field, as a case is; {_REMEDY}")
        elif owner != self._result:
            self._store(name, "", index, value)
        elif member in self._fields:
            self._store(name, member, index, value)

    def _store(self, name: str, member: str, index: str | None, value: Statement) -> None:
        """Set a variable, and the result's field `member` too if it is one."""
        if member and not index:
            self.struct.line[member] = self.line
            self.struct.numbers.pop(member, None)
            self.struct.texts.pop(member, None)
        if not index and value.rows[0].startswith(("{", "'", '"')):
            self._variables.pop(name, None)
            if member:
                self.struct.texts[member] = read_strings(_inside(value, "{", "}") or value)
            return
        numbers, lines = self._evaluate(value)
        self._variables[name] = self._replaced(name, index, numbers) if index else numbers
        if member:
            self.struct.numbers[member] = self._variables[name]
            if not index:
                self.struct.row_lines[member] = lines

    def _evaluate(self, value: Statement) -> tuple[Floats, Ints]:
        if body := _inside(value, "[", "]"):
            return read_matrix(body, self._variables)
        try:
            numbers = ExpressionParser(";".join(value.rows), self._variables).value()
        except CodeError as error:
            raise CodeError(f"{error.cause}; {_REMEDY}") from error
        return numbers, np.full(len(numbers), self.line)

    def _replaced(self, name: str, index: str, numbers: Floats) -> Floats:
        if name not in self._variables:
            raise CodeError(f"{name} is not yet a matrix of numbers; {_REMEDY}")
        matrix = self._variables[name].copy()  # other variables may share it
        rows, columns = ExpressionParser(index, self._variables).selection(matrix)
        if numbers.size != 1 and numbers.shape != (len(rows), len(columns)):
            raise CodeError(f"the two sides of the assignment differ in size; {_REMEDY}")
        matrix[np.ix_(rows, columns)] = numbers
        return matrix


def _inside(value: Statement, opener: str, closer: str) -> Statement | None:
    """What the brackets hold, if the value starts and ends with them."""
    rows = value.rows.copy()
    if not (rows[0].startswith(opener) and rows[-1].endswith(closer)):
        return None
    rows[0] = rows[0][1:]
    rows[-1] = rows[-1][:-1]
    return Statement(value.lines, rows)
