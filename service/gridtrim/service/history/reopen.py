"""Read a saved case, and make its results again."""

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
from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import CaseFrame, CaseManifest
from gridtrim.service.history import case as saved
from gridtrim.service.history.case import Case, Shot
from gridtrim.service.model import Model, load_model
from gridtrim.service.publication import Origin, Publication

MAX_BYTES = 2**30  # unpacked; a case of 86,000 points has about a twentieth of this
VERSION = CaseManifest.model_fields["version"].default
_DAMAGE = (BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError)
_REMEDY = "download it again"


def read_case(path: Path) -> Case:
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


def _case_in(file: ZipFile) -> Case:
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
    return Case(
        model, manifest.settings, lambda: tracking, tuple(map(_shot, manifest.frames, tables))
    )


def _model(file: ZipFile, manifest: CaseManifest) -> Model:
    """It keeps its hash, which a last digit lost in a change of units would alter."""
    files = {name: file.read(name) for name in (saved.NETWORK, saved.POINTS)}
    if saved.digest(*files.values()) != manifest.files:
        raise InputError(f"its network or points were changed after it was saved; {_REMEDY}")
    heading = manifest.frames[0].heading
    with tempfile.TemporaryDirectory(prefix="gridtrim-") as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        model = load_model(Path(folder, saved.NETWORK), Path(folder, saved.POINTS), heading.grid)
    return replace(model, hash=heading.model)


def _shot(about: CaseFrame, table: Any) -> Shot:
    quality, forced = table["quality"].astype(np.int64), np.flatnonzero(table["forced"])
    frame = Frame(about.time, table["value"].copy(), quality, table["sampled"].copy(), forced)
    notices = (
        Notice(n.code, n.message, tuple(n.buses), n.since.timestamp()) for n in about.notices
    )
    return Shot(about.heading.model_dump(), frame, tuple(notices))


def overridden(saved: EstimatorSettings, flags: EstimatorSettings) -> EstimatorSettings:
    """The number of workers belongs to the machine, and changes no result."""
    return saved.model_copy(update=flags.model_dump(include=flags.model_fields_set | {"workers"}))


def can_resume(case: Case, settings: EstimatorSettings) -> bool:
    """These settings lay out the tracking state."""
    names = "pseudo", "external_areas", "limits"
    return all(getattr(settings, name) == getattr(case.settings, name) for name in names)


def replayed(case: Case, settings: EstimatorSettings) -> Iterator[Publication]:
    with Estimator(case.model.network, case.model.points, settings) as estimator:
        if can_resume(case, settings) and not settings.cold:
            estimator.restore(case.tracking())
        for step, (heading, frame, notices) in enumerate(case.shots, 1):
            origin = Origin(settings, estimator.saver(), step > 1, notices, step)
            estimate = estimator.step(frame)
            estimate = replace(estimate, warnings=estimate.warnings + notices)
            publication = Publication(case.model, step, frame, estimate, origin)
            publication.number(heading["epoch"], heading["seq"])
            yield publication
