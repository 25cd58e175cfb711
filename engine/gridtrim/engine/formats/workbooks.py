"""Read the sheets of an Excel workbook as tables of text, with a line for each row."""

import csv
import io
import warnings
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from gridtrim.engine.formats.extras import import_extra
from gridtrim.schemas.errors import InputError


def sheets_as_text(path: Path, max_bytes: int) -> list[str]:
    """A formula gives the value that was saved with it."""
    library = import_extra("openpyxl", "xlsx", path)
    try:
        with ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > max_bytes:
                raise InputError(f"it unpacks to over the limit of {max_bytes >> 20} MiB", path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # about styles
            book = library.load_workbook(file, read_only=True, data_only=True)
            return [_text(sheet) for sheet in book.worksheets] or [""]
    except InputError:
        raise
    except Exception as error:  # a damaged file raises almost any type
        raise InputError(f"cannot be read as a workbook: {error}", path) from None


def _text(sheet: Any) -> str:
    out = io.StringIO()
    sheet.reset_dimensions()  # some programs state them wrongly
    csv.writer(out, lineterminator="\n").writerows(map(_cell, row) for row in sheet.iter_rows())
    return out.getvalue()


def _cell(cell: Any) -> str:
    """A sheet holds 1% as 0.01, with a format that shows the sign."""
    if isinstance(cell.value, int | float) and "%" in cell.number_format:
        return f"{100 * cell.value:.15g}%"
    return "" if cell.value is None else " ".join(str(cell.value).splitlines())
