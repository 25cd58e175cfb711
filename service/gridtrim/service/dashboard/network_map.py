"""The map of a network, and the layers of values that are drawn over it."""

import threading

import numpy as np

from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.service.dashboard.layout import lay_out
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.frame_result import FrameResult, per_result
from gridtrim.service.results.json_text import dumps


class NetworkMap:
    """The map of the latest model and its tolerance layer, both of which are slow to compute."""

    def __init__(self) -> None:
        tolerance = per_result(self._tolerance)
        self.layers = {"voltage": voltage, "flows": flows, "tolerance": tolerance}
        self._lock = threading.Lock()  # dashboards that open together wait for one layout
        self._last_chart: tuple[LoadedModel | None, bytes] = None, b""
        self._last_tolerance: tuple[object, bytes] = None, b""

    def chart(self, model: LoadedModel) -> bytes:
        with self._lock:
            if self._last_chart[0] is not model:
                self._last_chart = model, _chart(model)
            return self._last_chart[1]

    def _tolerance(self, result: FrameResult) -> bytes:
        """This layer changes only with the topology and with which meters have readings."""
        estimate = result.estimate
        statuses = estimate.branches.closed.tobytes() + estimate.equipment().switch_closed.tobytes()
        key = result.model.hash, statuses, (estimate.points.verdict >= Verdict.MISSING).tobytes()
        last_key, layer = self._last_tolerance
        if key != last_key:
            tolerated = np.full(len(estimate.branches.closed), np.nan)
            for subsystem in sorted(estimate.subsystems(), key=lambda each: -each.tolerated):
                tolerated[np.array(subsystem.branches) - 1] = subsystem.tolerated
            layer = dumps({"tolerated": tolerated})
            self._last_tolerance = key, layer
        return layer


def _chart(model: LoadedModel) -> bytes:
    network = model.network
    ends = network.nodes.bus[network.branches.nodes]
    places = lay_out(ends, model.coordinates).round(3)
    buses = {"id": network.buses.id.tolist(), "name": network.buses.name}
    buses |= {"x": places.real.tolist(), "y": places.imag.tolist()}
    rows = {"from_row": ends[:, 0].tolist(), "to_row": ends[:, 1].tolist()}
    branches = {"name": network.branches.name, **rows}
    return dumps({"model": model.hash, "buses": buses, "branches": branches})


def file_ids(result: FrameResult) -> Ints:
    """For each estimated bus, its id in the network file, or that of the bus it split from."""
    labels = result.estimate.buses.labels
    return np.where(labels.parent >= 0, labels.parent, labels.id)


@per_result
def voltage(result: FrameResult) -> bytes:
    ids, buses = result.model.network.buses.id, result.estimate.buses
    _, rows, own = np.intersect1d(ids, buses.labels.id, return_indices=True)
    volts = np.full(len(ids), np.nan)
    volts[rows] = buses.vm_pu[own]
    return dumps({"vm_pu": volts.round(3)})


@per_result
def flows(result: FrameResult) -> bytes:
    power = result.estimate.branches.p_mw[:, 0]
    return dumps(
        {"p_mw": power.round(1) + 0.0, "loading": result.estimate.branches.loading.round()}
    )
