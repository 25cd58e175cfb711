"""Parse an export's cells: a number, a digital state in words, or a quality."""

import math

from gridtrim.engine.formats.historian import words
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.numbers import NumberParser
from gridtrim.engine.formats.recording_errors import RecordingErrors
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.frame import Quality

QUALITIES = [quality.name.lower() for quality in Quality]


class CellParser:
    """Parses values and qualities, and remembers the file's decimal marks and quality codes."""

    def __init__(self, delimiter: str, tags: Tags, errors: RecordingErrors) -> None:
        self._numbers, self._tags, self._errors = NumberParser(delimiter), tags, errors
        self._zero_line, self._is_opc = 0, False

    def value(self, point: int, cell: str) -> float:
        value = self._numbers.read(cell, self._errors.line)
        return self._state(point, cell) if value is None else value

    def _state(self, point: int, cell: str) -> float:
        word, tags = words.word(cell), self._tags
        if tags.is_status[point] and word in words.POSITIONS:
            return tags.raw_status(point, words.POSITIONS[word])
        if tags.is_status[point] and word in words.BITS:
            return words.BITS[word]
        if word and word not in words.NO_READING:
            cause = f"{quoted(tags.names[point])} reads {quoted(cell)}, which is not a number"
            if any(map(str.isdigit, word)) and not cell.startswith("#"):  # as in #DIV/0!
                self._errors.reject("malformed", f"{cause}; write one such as 0.5, with no unit")
            else:
                self._errors.reject("bad_value", f"{cause} or a known state")
        return math.nan

    def quality(self, cell: str) -> Quality:
        quality = words.quality_of(cell)
        self._is_opc |= cell == str(words.OPC_GOOD)
        if cell == "0":
            self._zero_line = self._zero_line or self._errors.line
        elif quality is None:
            cause = f"the quality {quoted(cell)} is not one such as {', '.join(QUALITIES)}"
            self._errors.reject("bad_quality", cause)
        return Quality.INVALID if quality is None else quality

    def finish(self) -> None:
        """Report the mistakes that show only once the whole file is read."""
        self._numbers.finish(self._errors.mistakes)
        if self._zero_line and not self._is_opc:
            cause = "quality 0 is good in some systems and bad in others; write good or bad"
            self._errors.mistakes.add(self._zero_line, cause)
