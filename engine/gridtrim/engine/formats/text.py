"""Read and write text files. charset-normalizer finds the encoding, for every reader."""

import codecs
import io
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from gridtrim.schemas.errors import InputError

# What Windows uses in the Americas and western Europe. No other code page is tried unasked: a few
# names among many numbers are too little to tell them apart.
DEFAULT_ENCODING = "cp1252"
_WITH_BOM = ["utf_16", "utf_32"]
_WITHOUT_BOM = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_HEAD_BYTES = 2048
_ARCHIVES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
}
_ASCII = re.compile("[\t-~]")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Enough of a value to recognise it by, and short enough for one line of a message.
_QUOTED_CHARACTERS = 60


class EncodingNote(UserWarning):
    """A file was not Unicode and no encoding was given, so its letters may have been misread."""


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a line feed.

    `encoding` is used if the file is not Unicode, so one value serves all the files of a command.
    """
    too_large = InputError(f"the file is over the limit of {max_bytes / 2**20:g} MiB", path)
    try:
        if path.stat().st_size > max_bytes:
            raise too_large
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)  # a pipe has no size to check beforehand
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the path", path) from error
    if len(data) > max_bytes:
        raise too_large
    return decode(data, path, encoding)


def decode(data: bytes, source: object, encoding: str | None = None) -> str:
    _refuse_archive(data, source)
    if (match := _best_match(data, encoding)) is None:
        raise _undecodable(data, encoding, source)
    if "\0" in (text := str(match)):
        raise InputError("this is a binary file; save it as plain text", source)
    if match.encoding == DEFAULT_ENCODING and not encoding:
        _note(source)
    # Joined files carry byte order marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_lines(
    file: io.BufferedReader, source: object, max_characters: int, encoding: str | None = None
) -> Iterator[str]:
    """As `read_text`, line by line, for a file that is large or a pipe. It closes the file.

    A line that fits no encoding is passed on with its bytes escaped, so that a reader can skip it.
    It is an error only if `encoding` was given.
    """
    head = file.peek(_HEAD_BYTES)[:_HEAD_BYTES]
    _refuse_archive(head, source)
    match = _best_match(head[: len(head) // 4 * 4], encoding)  # in whole units of UTF-32
    wide = match.encoding if match and match.encoding in _WITH_BOM + _WITHOUT_BOM else None
    is_unicode = True  # so far: a stream may be ASCII for a long time
    with io.TextIOWrapper(file, wide or "utf-8", "replace" if wide else "surrogateescape") as text:
        for number, line in enumerate(iter(lambda: text.readline(max_characters), ""), 1):
            if len(line) == max_characters:
                cause = f"the line is over {max_characters >> 20} MiB; write one record on each"
                raise InputError(cause, source, number)
            if not line.isascii() and ((encoding and not is_unicode) or _ESCAPED_BYTE.search(line)):
                if is_unicode and not encoding:
                    _note(source)
                data, is_unicode = line.encode("utf-8", "surrogateescape"), False
                try:
                    line = data.decode(encoding or DEFAULT_ENCODING)
                except UnicodeError:
                    if encoding:
                        raise _undecodable(data, encoding, source, number) from None
            yield line.replace("\ufeff", "").replace("\x1a", "")


def write_file(path: str | Path, content: bytes) -> None:
    try:
        Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from error


def _best_match(data: bytes, encoding: str | None) -> CharsetMatch | None:
    """The library rates text by its likeness to prose, which a table of numbers lacks.

    So it gets few candidates and no threshold. Of those that fit, UTF-8 wins, and otherwise the
    byte order that gives the most ASCII characters.
    """
    candidates = ["utf_8", _codec_name(encoding or DEFAULT_ENCODING)]
    if _has_zero_bytes(data):
        candidates = _WITHOUT_BOM
    elif data.startswith(codecs.BOM_UTF8):
        candidates = ["utf_8"]
    matches = from_bytes(
        data, cp_isolation=_WITH_BOM + candidates, threshold=math.inf, preemptive_behaviour=False
    )
    return next((m for m in matches if "utf_8" in m.could_be_from_charset), None) or max(
        matches, key=lambda m: len(_ASCII.findall(str(m), 0, _HEAD_BYTES)), default=None
    )


def _has_zero_bytes(data: bytes) -> bool:
    """UTF-16 and UTF-32 have many. Nearly any other file would pass as UTF-16 too, as Chinese."""
    head = data[:_HEAD_BYTES]
    return head.count(0) > len(head) / 4


def _codec_name(encoding: str) -> str:
    try:
        b"\n\0\0\0".decode(encoding, "ignore")  # also refuses codecs that are not for text
    except (LookupError, ValueError):
        cause = f"{quoted(encoding)} is no known encoding; give one such as cp1250 or shift_jis"
        raise InputError(cause, "--encoding") from None
    return codecs.lookup(encoding).name


def _refuse_archive(data: bytes, source: object) -> None:
    for signature, what in _ARCHIVES.items():
        if data.startswith(signature):
            raise InputError(f"this is {what}; save or unpack it as plain text", source)


def _undecodable(
    data: bytes, encoding: str | None, source: object, line: int | None = None
) -> InputError:
    if _has_zero_bytes(data):
        cause = "the file is binary, or not valid UTF-16 or UTF-32; save it again as UTF-8"
    elif data.startswith(codecs.BOM_UTF8):
        cause = "the text is marked as UTF-8 but is not valid UTF-8; save the file again"
    else:
        cause = (
            f"the text is not Unicode, and is not valid {encoding or 'Windows-1252'}; "
            "name its encoding with --encoding, or save it as UTF-8"
        )
    return InputError(cause, source, line)


def _note(source: object) -> None:
    note = (
        f"{source} is not Unicode, and was read as Windows-1252 ({DEFAULT_ENCODING}); "
        "if its names look wrong, give its encoding, as in --encoding cp1250"
    )
    warnings.warn(note, EncodingNote, stacklevel=3)


def quoted(value: str) -> str:
    """A value from a file, as a message quotes it."""
    return repr(value if len(value) <= _QUOTED_CHARACTERS else f"{value[:_QUOTED_CHARACTERS]}...")
