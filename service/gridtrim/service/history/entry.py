"""The parts of a result that the history stores. A whole result is too large to queue."""

from typing import NamedTuple

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import Notice, PointState, Status, TopologyError, Violations
from gridtrim.schemas.operation import Override
from gridtrim.service.history.case import ReplayCase
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.frame_result import FrameResult


class HistoryEntry(NamedTuple):
    """One frame's readings, verdicts, warnings and overrides, as they wait to be written."""

    recorded: float  # on the service's clock
    model: LoadedModel
    frame: Frame
    status: Status
    points: PointState
    warnings: tuple[Notice, ...]
    topology_errors: tuple[TopologyError, ...]
    overrides: tuple[Override, ...]
    violations: Violations
    bus_names: list[str]
    case: ReplayCase | None  # of a frame that broke down or failed
    solved: FrameResult | None  # of a frame whose state is kept


def make_entry(
    result: FrameResult, case: ReplayCase, now: float, keeps_state: bool = False
) -> HistoryEntry:
    estimate = result.estimate
    return HistoryEntry(
        now,
        result.model,
        result.frame,
        estimate.status,
        estimate.points,
        estimate.warnings,
        estimate.topology_errors,
        result.inputs.overrides,
        estimate.violations,
        estimate.buses.labels.name,
        case if estimate.status in ("breakdown", "failed") else None,
        result if keeps_state else None,
    )
