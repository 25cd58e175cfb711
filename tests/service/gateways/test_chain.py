"""Another library's station, the gateway, a real nats-server and the service, read on REST."""

import json
import threading
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points_table, write_points
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.simulator import Simulator
from service.gateways.field import Cable, Station, gateway, write_config
from service.gateways.peers import DNP3_UNITS, VOLTS
from service.support import eventually, serve

KEYS = {"iec104": {}, "dnp3": {"outstation": 10}, "c37118": {"idcode": 5}}


def address(protocol, kind, number):
    """With its scale."""
    if protocol == "iec104":
        return (f"8/{1 + number}" if kind == Kind.STATUS else f"7/{100 + number}"), 1
    if protocol == "dnp3":
        table = ("bi", "dbi")[number % 2] if kind == Kind.STATUS else "ai"
        return f"{table}/{number}", 1 / DNP3_UNITS if table == "ai" else 1
    parts = {Kind.VM: "VA+VB+VC/magnitude", Kind.VA: "VA+VB+VC/angle", Kind.STATUS: "CB/value"}
    return f"{100 + number}/{parts.get(kind, 'X/value')}", 1 / VOLTS if kind == Kind.VM else 1


class Plant:
    """IEEE 14 in one state, whose meters have fresh noise at each reading."""

    def __init__(self, protocol, file):
        network = load_network("case14")
        simulator = Simulator(network, "full", seed=3, pmus=0.5 * (protocol == "c37118"))
        self.scan, self.points = simulator.scan(), simulator.points
        self.errors, self.invalid, self._noise = {}, [], np.random.default_rng(0)
        self.analogs = np.flatnonzero(self.points.analog).tolist()
        self.statuses = np.flatnonzero(self.points.kind == Kind.STATUS).tolist()
        cells = [("", 1)] * len(self.points.name)
        for rows in self.analogs, self.statuses:
            for number, row in enumerate(rows):
                at, scale = address(protocol, self.points.kind[row], number)
                cells[row] = f"North/{at}", scale
        write_points(file, network, self.points)
        table = read_points_table(file, Mistakes(file), None)
        for name, column in zip(("address", "scale"), zip(*cells, strict=True), strict=True):
            table = table.with_column(name, list(map(str, column)))
        file.write_text(table.text())

    def state(self):
        sigmas = self._noise.normal(size=len(self.points.name)) / 2
        for row, error in dict(self.errors).items():
            sigmas[row] += error
        return {
            "analogs": (self.scan.exact + sigmas * self.points.sigma)[self.analogs].tolist(),
            "statuses": self.scan.exact[self.statuses].tolist(),
            "invalid": [self.analogs.index(row) for row in self.invalid],
        }

    def is_estimated_in(self, result):
        if result.get("status") != "ok" or result["assumed_statuses"]:
            return False
        vm, va = (np.array([bus[key] for bus in result["buses"]]) for key in ("vm_pu", "va_deg"))
        turned = va - self.scan.va_deg
        return abs(vm - self.scan.vm_pu).max() < 0.005 and np.ptp(turned) < 0.3


@pytest.fixture(params=KEYS)
def chain(request, tmp_path, nats_url, recorded):
    protocol, points = request.param, tmp_path / "points.csv"
    plant, done = Plant(protocol, points), threading.Event()
    nats = ["--nats", nats_url, *["--jetstream"] * (protocol == "iec104")]
    with ExitStack() as stack:
        station = stack.enter_context(closing(Station(protocol, plant.state())))
        cable = stack.enter_context(closing(Cable(station.port)))

        def measure():
            while not done.wait(0.4):
                station.update(plant.state())

        (thread := threading.Thread(target=measure)).start()
        stack.callback(thread.join)
        stack.callback(done.set)
        model = ["case14", "--points", str(points), "--grid", "g", "--scan-s", "0.5"]
        service = stack.enter_context(serve(tmp_path, *model, *nats))
        config = write_config(
            tmp_path, protocol, cable.port, top="phasor_wait_s = 0.3", **KEYS[protocol]
        )
        process = stack.enter_context(gateway(config, *nats, "--record", tmp_path / "kept.jsonl"))
        yield SimpleNamespace(**locals())


def test_a_bad_meter_invalid_quality_a_cut_link_and_a_restart(chain, gridtrim):
    plant, station, cable, http = chain.plant, chain.station, chain.cable, chain.service.http
    names = plant.points.name

    def is_right(*outliers):
        result = http.get("/v1/estimate").json()
        named = [outlier["point"] for outlier in result.get("outliers", [])]
        return plant.is_estimated_in(result) and named == [names[row] for row in outliers]

    def missing():
        rows = http.get("/v1/points", params={"verdict": "missing"}).json()["points"]
        assert all(row["measured"] is None for row in rows)
        return {names.index(row["point"]) for row in rows}

    def is_all_lost():
        is_up = chain.process.http.get("/healthz").json()["connections"]["north"]["up"]
        return not is_up and missing() >= set(plant.analogs)

    eventually(is_right)
    flows = [row for row in plant.analogs if plant.points.kind[row] == Kind.P_FLOW]
    plant.errors[flows[0]] = 40
    eventually(lambda: is_right(flows[0]))
    plant.errors, plant.invalid = {}, [flows[-1]]
    eventually(lambda: missing() == {flows[-1]} and is_right())
    plant.invalid = []
    eventually(lambda: not missing())

    cable.is_cut = True
    eventually(is_all_lost)
    assert http.get("/readyz").status_code == 503
    cable.is_cut = False
    eventually(lambda: is_right() and not missing())
    station.close()
    eventually(is_all_lost)
    station.start(plant.state())
    eventually(lambda: is_right() and not missing())

    assert chain.process.metrics()["gridtrim_gateway_link_losses_total"] >= 2
    assert not any(v for k, v in chain.service.metrics().items() if "rejected_total" in k)
    assert chain.process.stop() == 0
    eventually(lambda: missing() >= set(plant.analogs))
    assert {"dnp3": dnp3_sent, "iec104": iec104_sent, "c37118": c37118_sent}[chain.protocol](cable)

    kept = chain.tmp_path / "kept.jsonl"
    readings = [json.loads(line)["values"] for line in kept.read_text().splitlines()]
    analogs = {names[row] for row in flows if abs(plant.scan.exact[row]) > 1}
    assert not any(values.get(name) == 0 for values in readings for name in analogs)
    out = chain.tmp_path / "results.jsonl"
    assert gridtrim("estimate", *chain.model, "--snapshots", kept, "--out", out)[0] == 0
    assert any(plant.is_estimated_in(json.loads(line)) for line in out.read_text().splitlines())


def split(cable, size_of):
    for sent in map(bytes, cable.sent):
        while len(sent) > 3:
            yield sent[: size_of(sent)]
            sent = sent[size_of(sent) :]


def iec104_sent(cable):
    """Nothing but the interrogation, type 100."""
    return {apdu[6] for apdu in split(cable, lambda sent: sent[1] + 2) if len(apdu) > 6} == {100}


def dnp3_sent(cable):
    """Nothing but confirm, read, enable unsolicited, and the write of indication 7."""
    frames = split(cable, lambda sent: 5 + sent[2] + 2 * -((5 - sent[2]) // 16))
    requests = [frame[12:-2] for frame in frames if len(frame) > 10]
    writes = {request for request in requests if request[0] == 2}
    functions = {request[0] for request in requests}
    return functions == {0, 1, 2, 20} and writes == {bytes([2, 80, 1, 0, 7, 7, 0])}


def c37118_sent(cable):
    """Nothing but the commands to send data and to send the configuration."""
    return {frame[14:16] for frame in split(cable, lambda _: 18)} == {b"\0\2", b"\0\5"}
