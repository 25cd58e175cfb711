"""From a file's bytes to its text, however it was saved."""

import codecs
from pathlib import Path

from gridtrim.schemas.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BINARIES = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
}
# Enough bytes to see the zeros of UTF-16 that has no mark.
_SAMPLE = 2048
# Enough of a value to recognise it by, and short enough for one line of a message.
_SHOWN = 60


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with every line ending as a line feed."""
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
    return decode(data, path)


def decode(data: bytes, source: object) -> str:
    for magic, what in _BINARIES.items():
        if data.startswith(magic):
            raise InputError(f"this is {what}; save or unpack it as plain text", source)
    encoding = _declared(data)
    try:
        text = data.decode(encoding) if encoding else _undeclared(data, source)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(error.encoding, "replace").count("\n") + 1
        cause = f"the text is not valid {error.encoding.upper()}; save the file again as UTF-8"
        raise InputError(cause, source, line) from error
    if "\0" in text:
        raise InputError("this is a binary file; save it as plain text", source)
    # Joined files carry marks in the middle, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _declared(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    sample = data[:_SAMPLE]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(odd - even) > len(sample) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _undeclared(data: bytes, source: object) -> str:
    """UTF-8, else the code page that Windows uses in the Americas and western Europe."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    raise InputError("the text is neither UTF-8 nor Windows-1252; save it as UTF-8", source)


def shown(value: str) -> str:
    """A value from a file, as a message quotes it."""
    return repr(value if len(value) <= _SHOWN else f"{value[:_SHOWN]}...")
