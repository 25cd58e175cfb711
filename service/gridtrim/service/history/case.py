"""A saved case: all that it takes to make a few results again, and its zip file."""

import hashlib
import io
from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from gridtrim.engine.formats.native.writer import network_json
from gridtrim.engine.formats.points import points_csv
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import CaseManifest
from gridtrim.schemas.times import format_time
from gridtrim.service.history.rosters import PACKING
from gridtrim.service.model import Model
from gridtrim.service.rows import Row

MANIFEST, NETWORK, POINTS = "case.json", "network.json", "points.csv"
TRACKING, FRAMES = "tracking.npz", "frames.bin"
READING = np.dtype([("value", "<f8"), ("sampled", "<f8"), ("quality", "u1"), ("forced", "u1")])


class Shot(NamedTuple):
    heading: Row
    frame: Frame
    notices: tuple[Notice, ...]  # that the service added


class Case(NamedTuple):
    model: Model
    settings: EstimatorSettings
    tracking: Callable[[], bytes]  # from before the first shot
    shots: tuple[Shot, ...]


def digest(network: bytes, points: bytes) -> str:
    return hashlib.sha256(network + points).hexdigest()


def zipped(case: Case) -> bytes:
    model, out = case.model, io.BytesIO()
    network, points = network_json(model.network), points_csv(model.network, model.points).encode()
    about = {"gridtrim": version("gridtrim"), "files": digest(network, points)}
    frames = list(map(_described, case.shots))
    manifest = CaseManifest.model_validate(about | {"settings": case.settings, "frames": frames})
    with ZipFile(out, "w", ZIP_DEFLATED, compresslevel=PACKING) as file:
        file.writestr(MANIFEST, manifest.model_dump_json(indent=1))
        file.writestr(NETWORK, network)
        file.writestr(POINTS, points)
        file.writestr(TRACKING, case.tracking())
        file.writestr(FRAMES, b"".join(_readings(shot.frame) for shot in case.shots))
    return out.getvalue()


def _described(shot: Shot) -> Row:
    notices = [vars(notice) | {"since": format_time(notice.since)} for notice in shot.notices]
    return {"heading": shot.heading, "time": shot.frame.time, "notices": notices}


def _readings(frame: Frame) -> bytes:
    table = np.zeros(len(frame.values), READING)
    table["value"], table["sampled"], table["quality"] = frame.values, frame.sampled, frame.quality
    table["forced"][frame.forced] = 1
    return table.tobytes()
