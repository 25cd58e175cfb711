"""Read a saved case, and compute its results again."""

import io
import json
import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.measurements.frame import Frame, ManualEntries, Quality
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.problem.estimate import Notice
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import CaseFrame, CaseManifest
from gridtrim.service.history import case as saved
from gridtrim.service.history.case import ReplayCase, SavedFrame
from gridtrim.service.model import LoadedModel, load_model
from gridtrim.service.results.frame_result import FrameResult, ResultInputs

MAX_BYTES = 2**30  # unpacked; a case of 86,000 points has about a twentieth of this
VERSION = CaseManifest.model_fields["version"].default
_DAMAGE = (BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)
_REMEDY = "download it again"


def read_case(path: Path) -> ReplayCase:
    try:
        with ZipFile(path) as file:
            return _case_in(file)
    except InputError as error:
        raise InputError(error.cause, path) from error
    except OSError as error:
        cause = f"cannot be read: {error.strerror or error}; check the path"
        raise InputError(cause, path) from error
    except _DAMAGE as error:
        raise InputError(f"this is no saved case, or it is damaged; {_REMEDY}", path) from error


def _check_size(file: ZipFile) -> None:
    if sum(member.file_size for member in file.infolist()) > MAX_BYTES:
        raise InputError(f"unpacked, it is over the limit of {MAX_BYTES // 2**20} MiB")


def _case_in(file: ZipFile) -> ReplayCase:
    _check_size(file)
    document = json.loads(file.read(saved.MANIFEST))
    if (version := document["version"]) > VERSION:
        cause = f"the case has version {version}, and this gridtrim reads {VERSION}; upgrade it"
        raise InputError(cause)
    manifest, tracking = CaseManifest.model_validate(document), file.read(saved.TRACKING)
    _check_size(ZipFile(io.BytesIO(tracking)))
    model = _model(file, manifest)
    shape = len(manifest.frames), len(model.points.name)
    tables = np.frombuffer(file.read(saved.FRAMES), saved.READING).reshape(shape)
    if tables["quality"].max() > max(Quality):
        raise ValueError
    sizes = len(model.network.switches.name), 2 * len(model.network.branches.name)
    for about in manifest.frames:
        for entries, size in (
            (list(dict(about.switches)), sizes[0]),
            (list(dict(about.taps)), sizes[1]),
        ):
            if not all(0 <= row < size for row in entries):
                raise ValueError
    frames = tuple(map(_saved_frame, manifest.frames, tables, _polls(file, model.points, shape)))
    return ReplayCase(model, manifest.settings, lambda: tracking, frames)


def _model(file: ZipFile, manifest: CaseManifest) -> LoadedModel:
    """The model keeps its saved hash: rounding in a change of units could give it another."""
    files = {name: file.read(name) for name in (saved.NETWORK, saved.POINTS)}
    if saved.digest(*files.values()) != manifest.files:
        raise InputError(f"its network or points were changed after it was saved; {_REMEDY}")
    heading = manifest.frames[0].heading
    with tempfile.TemporaryDirectory(prefix="gridtrim-") as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        model = load_model(Path(folder, saved.NETWORK), Path(folder, saved.POINTS), heading.grid)
    return replace(model, hash=heading.model)


def _polls(file: ZipFile, points: Points, shape: tuple[int, int]) -> list[Floats | None]:
    """Each frame's `polled`. In a case that does not have them, every RTU is current."""
    if saved.POLLS not in file.namelist():
        return [None] * shape[0]
    by_point = np.frombuffer(file.read(saved.POLLS), "<f8").reshape(shape)
    by_rtu = by_point[:, np.unique(points.rtu, return_index=True)[1]]
    return [None if np.isnan(polled).any() else polled.copy() for polled in by_rtu]


def _saved_frame(about: CaseFrame, table: Any, polled: Floats | None) -> SavedFrame:
    quality, forced = table["quality"].astype(np.int64), np.flatnonzero(table["forced"])
    frame = Frame(
        about.time, table["value"].copy(), quality, table["sampled"].copy(), forced, polled=polled
    )
    frame = replace(frame, entries=ManualEntries.of(about.switches, about.taps))
    notices = (
        Notice(n.code, n.message, tuple(n.buses), n.since.timestamp()) for n in about.notices
    )
    return SavedFrame(about.heading.model_dump(), frame, tuple(notices))


def merge_settings(saved: EstimatorSettings, flags: EstimatorSettings) -> EstimatorSettings:
    """The saved settings, with the given flags on top. `workers` always comes from this machine."""
    return saved.model_copy(update=flags.model_dump(include=flags.model_fields_set | {"workers"}))


def can_resume(case: ReplayCase, settings: EstimatorSettings) -> bool:
    """Whether the saved tracking state fits. Its layout depends on these three settings."""
    names = "pseudo", "external_areas", "limits"
    return all(getattr(settings, name) == getattr(case.settings, name) for name in names)


def replay_case(case: ReplayCase, settings: EstimatorSettings) -> Iterator[FrameResult]:
    with Estimator(case.model.network, case.model.points, settings) as estimator:
        if can_resume(case, settings) and not settings.cold:
            estimator.restore(case.tracking())
        for step, (heading, frame, notices) in enumerate(case.frames, 1):
            inputs = ResultInputs(settings, estimator.saver(), step > 1, notices, step)
            estimator.wait()
            estimate = estimator.step(frame)
            estimate = replace(estimate, warnings=estimate.warnings + notices)
            result = FrameResult(case.model, step, frame, estimate, inputs)
            result.number(heading["epoch"], heading["seq"])
            yield result
