"""From a closed frame to its result: the part that a replay and the live service share."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.estimate import Estimate, Notice
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.metering.points import Target
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.model import Model
from gridtrim.service.publication import Publication

NAMED_RTUS = 5  # as many as a person takes in from one warning
REPLAY_EPOCH = 1  # fixed, so that a replay can be repeated


class Pipeline:
    def __init__(self, model: Model, settings: EstimatorSettings, epoch: int) -> None:
        self._model, self._settings, self._epoch = model, settings, epoch
        self._estimator = Estimator(model.network, model.points, settings)
        self._seq = self._rewinds = 0
        self._skewed_since: float | None = None

    def step(self, closed: ClosedFrame) -> Publication:
        if closed.rewinds != self._rewinds:
            self._rewinds = closed.rewinds
            self.forget()
        estimate = self._estimator.step(closed.frame)
        if closed.skew:
            skew = self._clock_skew(closed, estimate)
            estimate = replace(estimate, warnings=(*estimate.warnings, skew))
        else:
            self._skewed_since = None
        self._seq += 1
        return Publication(self._model, self._epoch, self._seq, closed.frame, estimate)

    def forget(self) -> None:
        """Start tracking afresh."""
        fresh = Estimator(self._model.network, self._model.points, self._settings)
        self._estimator.close()
        self._estimator, self._skewed_since = fresh, None

    def close(self) -> None:
        self._estimator.close()

    def _clock_skew(self, closed: ClosedFrame, estimate: Estimate) -> Notice:
        if self._skewed_since is None:
            self._skewed_since = closed.frame.time
        rtus, names = sorted(closed.skew), self._model.points.rtu_names
        clocks = [f"RTU {names[rtu]} is {_offset(closed.skew[rtu])}" for rtu in rtus[:NAMED_RTUS]]
        if len(rtus) > NAMED_RTUS:
            clocks.append(f"and {len(rtus) - NAMED_RTUS} more are off")
        message = f"Clocks differ from the others': {', '.join(clocks)}. Readings are restamped."
        buses = _buses_of(self._model, estimate, rtus)
        return Notice("clock_skew", message, buses, self._skewed_since)


def _offset(seconds: float) -> str:
    units = (("days", 86_400), ("h", 3_600), ("min", 60))
    unit, size = next(((u, s) for u, s in units if abs(seconds) >= 2 * s), ("s", 1))
    return f"{abs(seconds) / size:.0f} {unit} {'ahead' if seconds > 0 else 'behind'}"


def _buses_of(model: Model, estimate: Estimate, rtus: list[int]) -> tuple[int, ...]:
    """The ids of the buses at which these RTUs have analogs."""
    network, points = model.network, model.points
    theirs = np.isin(points.rtu, rtus) & points.analog
    flows = theirs & (points.target == Target.BRANCH)
    node_of = {
        Target.BUS: np.unique(network.nodes.bus, return_index=True)[1],
        Target.NODE: np.arange(len(network.nodes.bus)),
        Target.GENERATOR: network.generators.node,
        Target.LOAD: network.loads.node,
    }
    nodes = [node[points.element[theirs & (points.target == t)]] for t, node in node_of.items()]
    nodes.append(network.branches.nodes[points.element[flows], points.end[flows]])
    rows = estimate.equipment().node_bus[np.concatenate(nodes)]
    return tuple(np.unique(estimate.buses.labels.id[rows]).tolist())
