"""A saved case: everything that is needed to compute a few results again, as a zip file."""

import hashlib
import io
from collections.abc import Callable
from functools import lru_cache, partial
from importlib.metadata import version
from typing import NamedTuple
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from gridtrim.engine.formats.native.writer import network_json
from gridtrim.engine.formats.points import points_csv
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import CaseManifest
from gridtrim.service.history.point_names import ZLIB_LEVEL
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.rows import Row, warning_rows

MANIFEST, NETWORK, POINTS = "case.json", "network.json", "points.csv"
TRACKING, FRAMES, POLLS = "tracking.npz", "frames.bin", "polled.bin"
READING = np.dtype([("value", "<f8"), ("sampled", "<f8"), ("quality", "u1"), ("forced", "u1")])


class SavedFrame(NamedTuple):
    """One frame of a case, with its result's heading."""

    heading: Row
    frame: Frame
    notices: tuple[Notice, ...]  # that the service added


class ReplayCase(NamedTuple):
    """A model, its settings, a tracking state, and the consecutive frames that follow it."""

    model: LoadedModel
    settings: EstimatorSettings
    tracking: Callable[[], bytes]  # the state before the first frame
    frames: tuple[SavedFrame, ...]


def digest(network: bytes, points: bytes) -> str:
    return hashlib.sha256(network + points).hexdigest()


@lru_cache(maxsize=1)
def _model_files(model: LoadedModel) -> tuple[bytes, str]:
    """A zip file of the network and the points, to which each case is added, and their digest."""
    network, points = network_json(model.network), points_csv(model.network, model.points).encode()
    with ZipFile(out := io.BytesIO(), "w", ZIP_DEFLATED, compresslevel=ZLIB_LEVEL) as file:
        file.writestr(NETWORK, network)
        file.writestr(POINTS, points)
    return out.getvalue(), digest(network, points)


def zip_case(case: ReplayCase, pause: Callable[[], None] = lambda: None) -> bytes:
    """`pause` is called between the steps."""
    start, files = _model_files(case.model)
    about = {"gridtrim": version("gridtrim"), "files": files}
    frames = list(map(_described, case.frames))
    manifest = CaseManifest.model_validate(about | {"settings": case.settings, "frames": frames})
    with ZipFile(out := io.BytesIO(start), "a", ZIP_DEFLATED, compresslevel=ZLIB_LEVEL) as file:
        file.writestr(MANIFEST, manifest.model_dump_json(indent=1))
        pause()
        file.writestr(TRACKING, case.tracking())
        for name, table_of in (FRAMES, _readings), (POLLS, partial(_polls, case.model.points)):
            with file.open(name, "w") as member:
                for saved in case.frames:
                    pause()
                    member.write(table_of(saved.frame))
    return out.getvalue()


def _described(saved: SavedFrame) -> Row:
    notices = warning_rows(saved.notices)
    entered = saved.frame.entries._asdict()
    return {"heading": saved.heading, "time": saved.frame.time, "notices": notices, **entered}


def _readings(frame: Frame) -> bytes:
    table = np.zeros(len(frame.values), READING)
    table["value"], table["sampled"], table["quality"] = frame.values, frame.sampled, frame.quality
    table["forced"][frame.forced] = 1
    return table.tobytes()


def _polls(points: Points, frame: Frame) -> bytes:
    """When each point's RTU was polled, or NaN. By point, since a reader may reorder the RTUs."""
    polled = np.full(len(points.rtu_names), np.nan) if frame.polled is None else frame.polled
    return polled[points.rtu].astype("<f8").tobytes()
