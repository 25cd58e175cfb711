"""What the writer needs of a result. The result itself is too large to keep waiting."""

from typing import NamedTuple

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import Notice, PointState, Status, TopologyError
from gridtrim.schemas.operation import Override
from gridtrim.service.history.case import Case
from gridtrim.service.model import Model
from gridtrim.service.publication import Publication


class Entry(NamedTuple):
    recorded: float  # on the service's clock
    model: Model
    frame: Frame
    status: Status
    points: PointState
    warnings: tuple[Notice, ...]
    topology_errors: tuple[TopologyError, ...]
    overrides: tuple[Override, ...]
    case: Case | None  # of a frame that broke down or failed


def entry_of(publication: Publication, case: Case, now: float) -> Entry:
    estimate = publication.estimate
    return Entry(
        now,
        publication.model,
        publication.frame,
        estimate.status,
        estimate.points,
        estimate.warnings,
        estimate.topology_errors,
        publication.origin.overrides,
        case if estimate.status in ("breakdown", "failed") else None,
    )
