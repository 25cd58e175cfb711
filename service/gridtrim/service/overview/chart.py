"""The map of a model, and what each layer lays over it."""

import threading
from functools import lru_cache

import numpy as np

from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.model import Model
from gridtrim.service.overview.layout import lay_out
from gridtrim.service.publication import Publication, dumps, once

_LAYING_OUT = threading.Lock()  # dashboards that open together wait for one layout
_tolerated: dict[tuple[str, bytes, bytes], bytes] = {}


def chart(model: Model) -> bytes:
    with _LAYING_OUT:
        return _chart(model)


@lru_cache(maxsize=1)
def _chart(model: Model) -> bytes:
    network = model.network
    ends = network.nodes.bus[network.branches.nodes]
    places = lay_out(ends, model.places).round(3)
    buses = {"id": network.buses.id.tolist(), "name": network.buses.name}
    buses |= {"x": places.real.tolist(), "y": places.imag.tolist()}
    rows = {"from_row": ends[:, 0].tolist(), "to_row": ends[:, 1].tolist()}
    branches = {"name": network.branches.name, **rows}
    return dumps({"model": model.hash, "buses": buses, "branches": branches})


def file_ids(publication: Publication) -> Ints:
    """For each bus of the estimate, the id of the file's bus that it is, or has split off."""
    labels = publication.estimate.buses.labels
    return np.where(labels.parent >= 0, labels.parent, labels.id)


def loading_of(publication: Publication) -> Floats:
    branches, network = publication.estimate.branches, publication.model.network
    power = np.hypot(branches.p_mw, branches.q_mvar).max(axis=1) / network.base_mva
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(100 * power / network.branches.rating_pu)


@once
def voltage(publication: Publication) -> bytes:
    ids, buses = publication.model.network.buses.id, publication.estimate.buses
    _, rows, own = np.intersect1d(ids, buses.labels.id, return_indices=True)
    volts = np.full(len(ids), np.nan)
    volts[rows] = buses.vm_pu[own]
    return dumps({"vm_pu": volts.round(3)})


@once
def flows(publication: Publication) -> bytes:
    power = publication.estimate.branches.p_mw[:, 0]
    return dumps({"p_mw": power.round(1) + 0.0, "loading": loading_of(publication).round()})


@once
def tolerance(publication: Publication) -> bytes:
    """It changes only with the topology and with the meters that have readings."""
    estimate = publication.estimate
    statuses = estimate.branches.closed.tobytes() + estimate.equipment().switch_closed.tobytes()
    unused = (estimate.points.verdict >= Verdict.MISSING).tobytes()
    if (layer := _tolerated.get(key := (publication.model.hash, statuses, unused))) is None:
        tolerated = np.full(len(estimate.branches.closed), np.nan)
        for subsystem in sorted(estimate.subsystems(), key=lambda each: -each.tolerated):
            tolerated[np.array(subsystem.branches) - 1] = subsystem.tolerated
        _tolerated.clear()
        layer = _tolerated[key] = dumps({"tolerated": tolerated})
    return layer


LAYERS = {"voltage": voltage, "flows": flows, "tolerance": tolerance}
