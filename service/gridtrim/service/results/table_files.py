"""Choose the writer of a table by its file's extension."""

from collections.abc import Callable, Iterable
from pathlib import PurePath
from typing import BinaryIO

from gridtrim.engine.formats.extras import import_extra
from gridtrim.schemas.tables import TableName, columns_of
from gridtrim.service.results.csv_table import CsvTableWriter
from gridtrim.service.results.parquet_table import ParquetTableWriter

TableWriter = CsvTableWriter | ParquetTableWriter
_WRITERS: dict[str, type[TableWriter]] = {".csv": CsvTableWriter, ".parquet": ParquetTableWriter}


def is_table_file(name: PurePath) -> bool:
    return name.suffix.lower() in _WRITERS


def open_table(
    file: BinaryIO,
    name: PurePath,
    tables: Iterable[TableName],
    deviations: bool = False,
    pause: Callable[[], None] = lambda: None,
) -> TableWriter:
    """Raises `InputError` if the format's library is not installed."""
    if (writer := _WRITERS[name.suffix.lower()]) is ParquetTableWriter:
        import_extra("pyarrow", "parquet", name)
    return writer(file, columns_of(tables, deviations), pause)
