"""Other people's stations, each in a process of its own: python peers.py PROTOCOL PORT [FOLDER].

Each line of standard input is the station's new state, as JSON: `analogs`, `statuses`, and the
numbers of the analogs that are `invalid`. Each is answered with an empty line.
"""

import cmath
import json
import math
import socket
import sys
import threading
import time
from contextlib import suppress
from datetime import datetime

DNP3_UNITS = 1e4  # its analogs are whole numbers
VOLTS = 1e3  # a phasor's magnitude for each unit of a value


def iec104(port, first, certificates=None):
    """The analogs are at 7/100..., the statuses at 8/1..., and one of each type at 9."""
    import c104

    security = None
    if certificates:
        security = c104.TransportSecurity(validate=True, only_known=False)
        security.set_certificate(f"{certificates}/station.pem", f"{certificates}/station.key")
        security.set_ca_certificate(f"{certificates}/gateway.pem")
    server = c104.Server("127.0.0.1", port, transport_security=security)
    types, bits = c104.Type, c104.Quality
    meters, switches, others = (server.add_station(number) for number in (7, 8, 9))
    analogs = [meters.add_point(100 + k, types.M_ME_NC_1) for k in range(len(first["analogs"]))]
    statuses = [switches.add_point(1 + k, types.M_DP_TB_1) for k in range(len(first["statuses"]))]
    for number, (kind, info) in enumerate(
        [
            (types.M_SP_NA_1, c104.SingleInfo(True)),
            (types.M_SP_TB_1, c104.SingleInfo(False, bits.Substituted | bits.Blocked)),
            (types.M_DP_NA_1, c104.DoubleInfo(c104.Double.INTERMEDIATE)),
            (types.M_ST_NA_1, c104.StepInfo(c104.Int7(-5), False)),
            (types.M_ST_TB_1, c104.StepInfo(c104.Int7(9), True)),
            (types.M_ME_NA_1, c104.NormalizedInfo(c104.NormalizedFloat(-0.5))),
            (types.M_ME_TD_1, c104.NormalizedInfo(c104.NormalizedFloat(-1.0), bits.Overflow)),
            (types.M_ME_NB_1, c104.ScaledInfo(c104.Int16(-1234))),
            (types.M_ME_TE_1, c104.ScaledInfo(c104.Int16(77), bits.NonTopical)),
            (types.M_ME_TF_1, c104.ShortInfo(1.5, bits.Blocked)),
        ],
        1,
    ):
        others.add_point(number, kind).info = info

    def update(state, send=True):
        for k, (point, value) in enumerate(zip(analogs, state["analogs"], strict=True)):
            is_invalid = k in state["invalid"]
            point.info = c104.ShortInfo(0.0, bits.Invalid) if is_invalid else c104.ShortInfo(value)
        changed = []
        for point, closed in zip(statuses, state["statuses"], strict=True):
            position = c104.Double.ON if closed else c104.Double.OFF
            if not send or point.value != position:
                point.info = c104.DoubleInfo(position, recorded_at=datetime.now())
                changed.append(point)
        if send and server.has_active_connections:
            for point in changed + analogs:
                point.transmit(c104.Cot.SPONTANEOUS)

    update(first, send=False)
    server.start()
    return update


def dnp3(port, first):
    """The analogs are ai/0..., and the statuses both bi/0... and dbi/0...."""
    import opendnp3 as dnp

    size = max(len(first["analogs"]), len(first["statuses"]))
    config = dnp.OutstationStackConfig(dnp.DatabaseConfig(size))
    config.link.LocalAddr, config.link.RemoteAddr = 10, 1
    config.outstation.eventBufferConfig = dnp.EventBufferConfig.AllTypes(2000)
    config.outstation.params.allowUnsolicited = True
    config.outstation.params.unsolConfirmTimeout = dnp.TimeDuration.Milliseconds(500)
    manager, place = dnp.DNP3Manager(1), dnp.IPEndpoint("127.0.0.1", port)
    mode = dnp.ServerAcceptMode.CloseExisting
    channel = manager.AddTCPServer("server", dnp.LogLevels(0), mode, place, None)
    handlers = dnp.ICommandHandler(), dnp.IOutstationApplication()
    outstation = channel.AddOutstation("outstation", *handlers, config)

    def update(state):
        changes = dnp.UpdateBuilder()
        for k, value in enumerate(state["analogs"]):
            reading, flags = (0, 0x05) if k in state["invalid"] else (value * DNP3_UNITS, 0x01)
            changes.Update(dnp.Analog(round(reading), dnp.Flags(flags)), k)
        for k, closed in enumerate(state["statuses"]):
            position = dnp.DoubleBit.DETERMINED_ON if closed else dnp.DoubleBit.DETERMINED_OFF
            changes.Update(dnp.Binary(bool(closed)), k)
            changes.Update(dnp.DoubleBitBinary(position), k)
        outstation.Apply(changes.Build())

    update.alive = manager, handlers
    update(first)
    outstation.Enable()
    return update


def c37118(port, first):
    """A concentrator 5 with a PMU 100... for each analog, which has its three unbalanced phases.

    An analog is a magnitude, and the angle in degrees, and the analog channel X. The digital
    channel CB of PMU k is status k.
    """
    from pyc37.frame import CommonFrame, ConfigFrame2, DataFrame

    count, now = len(first["analogs"]), [first]
    names = ["VA", "VB", "VC", "X", "CB", *(f"D{k}" for k in range(15))]

    def each(value):
        return [value] * count

    config = ConfigFrame2(
        *(5, 10**6, count, each("PMU"), [100 + k for k in range(count)]),
        *(each((True, True, True, False)), each(3), each(1), each(1)),
        *([list(names) for _ in range(count)], each([(1, "v")] * 3), each([(1, "pow")])),
        *(each([(0, 0xFFFF)]), each(50), each(1), 10),
    )

    def phases(value):
        size, angle, zero_sequence = abs(value) * VOLTS, math.radians(value), 30 + 40j
        turned = (cmath.rect(size, angle - k * 2 * math.pi / 3) for k in range(3))
        return [cmath.polar(phase + zero_sequence) for phase in turned]

    def frame(tenths):
        state = now[0]
        words = [[int(closed)] for closed in state["statuses"]] + each([0])
        stat = [0x8000 * (k in state["invalid"]) for k in range(count)]
        values = [0.0 if k in state["invalid"] else v for k, v in enumerate(state["analogs"])]
        parts = list(map(phases, values)), each(0), each(0), [[v] for v in values], words[:count]
        found = DataFrame(5, stat, *parts, config)
        found.set_time(tenths // 10, (tenths % 10 * 10**5, "+", False, False, 0))
        return found.convert2bytes()

    def serve(client):
        with client, suppress(OSError):
            while command := client.recv(18, socket.MSG_WAITALL):
                if CommonFrame.convert2frame(command).get_command() == "start":
                    break
                client.sendall(config.convert2bytes())
            tenths = int(time.time() * 10)
            while True:
                data = frame(tenths := tenths + 1)
                time.sleep(max(tenths / 10 - time.time(), 0))
                client.sendall(data)

    def accept(listener):
        while True:
            threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()

    listener = socket.create_server(("127.0.0.1", port))
    threading.Thread(target=accept, args=[listener], daemon=True).start()
    return lambda state: now.__setitem__(0, state)


if __name__ == "__main__":
    protocol, port, *more = sys.argv[1:]
    apply = globals()[protocol](int(port), json.loads(input()), *more)
    print(flush=True)
    for line in sys.stdin:
        apply(json.loads(line))
        print(flush=True)
