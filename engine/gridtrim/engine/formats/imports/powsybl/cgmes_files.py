"""Gather the profiles of a CGMES model, whether loose, in folders or each in its own zip."""

import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile, ZipFile

from gridtrim.schemas.errors import InputError

# The profiles of a continental model come to about 2 GiB of XML, in a few hundred files.
MAX_UNPACKED_BYTES, MAX_FILES = 4 * 2**30, 10_000
MAX_NESTING = 2  # a zip of zips
_HEADER_BYTES = 2**14  # a profile starts with its model's id, kind and dependencies
_MODEL = re.compile(rb'FullModel\s+rdf:about="([^"]*)"')
_DEPENDENCY = re.compile(rb'DependentOn\s+rdf:resource="([^"]*)"')
_EQUIPMENT = re.compile(rb"profile>[^<]*(?:EquipmentCore|CoreEquipment)")
_BOUNDARY = re.compile(rb"(?:profile|AuthoritySet)>[^<]*[Bb]oundary")
_READ_ERRORS = (OSError, BadZipFile, RuntimeError, EOFError, ValueError, zlib.error, lzma.LZMAError)


class _SourceFile(NamedTuple):
    """A file on disk or in a zip, whose size is known before it is read."""

    name: str
    size: int
    read: Callable[[], bytes]


def is_cgmes_folder(path: Path) -> bool:
    return os.path.isdir(path) and bool(_files_in(path))


def flat_archive(path: Path) -> io.BytesIO:
    """One zip of all the profiles, as pypowsybl takes it."""
    buffer = io.BytesIO()
    try:
        paths = _files_in(path) if path.is_dir() else [path]
        files = [_SourceFile(file.name, file.stat().st_size, file.read_bytes) for file in paths]
        with ZipFile(buffer, "w") as archive:
            for number, content in enumerate(_Unpacker(path).profiles(files, MAX_NESTING)):
                archive.writestr(f"profile_{number}.xml", content)
    except _READ_ERRORS as error:
        raise InputError(f"cannot be read as CGMES: {error}", path) from None
    if not archive.filelist:
        raise InputError("it holds no CGMES profiles, which are .xml files", path)
    buffer.seek(0)
    return buffer


def profile_headers(flat: io.BytesIO) -> list[bytes]:
    with ZipFile(flat) as archive:
        starts = [archive.open(entry).read(_HEADER_BYTES) for entry in archive.infolist()]
    return [start.partition(b"FullModel>")[0] for start in starts]


def has_areas_or_locations(headers: list[bytes]) -> bool:
    is_assembled = len(list(filter(_EQUIPMENT.search, headers))) > 1
    return is_assembled or any(b"GeographicalLocation" in header for header in headers)


def lacks_boundary(headers: list[bytes]) -> bool:
    """Whether an equipment profile depends on a model that is missing, and no boundary is given."""
    models = {model for header in headers for model in _MODEL.findall(header)}
    needed = {
        m for header in headers if _EQUIPMENT.search(header) for m in _DEPENDENCY.findall(header)
    }
    return bool(needed - models) and not any(map(_BOUNDARY.search, headers))


def _files_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*") if _is_wanted(file.name) and file.is_file())


def _is_wanted(name: str) -> bool:
    """Hidden files are skipped: macOS adds one beside each real file."""
    return name.lower().endswith((".xml", ".zip")) and not Path(name).name.startswith(".")


class _Unpacker:
    """Counts the files and bytes found so far, and checks the limits before it reads any."""

    def __init__(self, source: Path) -> None:
        self._source, self._bytes, self._files = source, 0, 0

    def profiles(self, files: list[_SourceFile], depth: int) -> Iterator[bytes]:
        self._bytes += sum(file.size for file in files)
        self._files += len(files)
        if self._bytes > MAX_UNPACKED_BYTES or self._files > MAX_FILES:
            limit = f"{MAX_UNPACKED_BYTES >> 30} GiB unpacked, or {MAX_FILES:,} files"
            cause = f"it is over the limit of {limit}; keep the profiles of one model and hour"
            raise InputError(cause, self._source)
        for file in files:
            if file.name.lower().endswith(".xml"):
                yield file.read()
            elif depth:
                with ZipFile(io.BytesIO(file.read())) as archive:
                    yield from self.profiles(_members(archive), depth - 1)


def _members(archive: ZipFile) -> list[_SourceFile]:
    entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
    wanted = (entry for entry in entries if _is_wanted(entry.filename))
    return [_SourceFile(e.filename, e.file_size, partial(archive.read, e)) for e in wanted]
