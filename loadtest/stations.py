"""Simulated IEC 104 stations and PMUs on loopback. Each value is the number of its scan."""

import asyncio
import struct
import time
from binascii import crc_hqx
from contextlib import suppress

from hat.drivers import net
from hat.drivers.iec60870 import apci

from rig import HOST, SCAN_S

STATIONS, ANALOGS, STATUSES = 100, 180, 20
PMUS, PHASORS, FRAMES_A_SECOND = 200, 8, 30
_IN_AN_ASDU = 30


def scan_number(moment: float) -> int:
    """Small enough for a 32-bit float, and never 0."""
    return round(moment / SCAN_S) % 10_000 + 1


def rows(protocol: str) -> list[tuple[str, str, str, str]]:
    """Each point's RTU, kind, unit and address."""
    if protocol == "iec104":
        kinds = [("vm", "kV")] * ANALOGS + [("status", "")] * STATUSES
        return [
            (f"S{station}", *kind, f"c{station}/1/{number}")
            for station in range(STATIONS)
            for number, kind in enumerate(kinds, 1)
        ]
    return [
        (f"P{pmu}", kind, unit, f"c{pmu}/1/#{channel + 1}/{part}")
        for pmu in range(PMUS)
        for channel in range(PHASORS)
        for kind, unit, part in (("vm", "V", "magnitude"), ("va", "deg", "angle"))
    ]


def _asdus(number: int) -> list[bytes]:
    """Every analog has a new value, and every status changes, in each scan."""
    floats = [struct.pack("<HxfB", k, number, 0) for k in range(1, ANALOGS + 1)]
    singles = [struct.pack("<HxB", ANALOGS + 1 + k, number % 2) for k in range(STATUSES)]
    return [
        struct.pack("<BBHH", kind, len(some), 3, 1) + b"".join(some)
        for kind, objects in ((13, floats), (1, singles))
        for start in range(0, len(objects), _IN_AN_ASDU)
        if (some := objects[start : start + _IN_AN_ASDU])
    ]


async def _iec104(ports) -> None:
    async def report(connection) -> None:
        with suppress(ConnectionError):
            await connection.receive()  # the interrogation
            while True:
                await asyncio.sleep(SCAN_S - (time.time() - 0.1) % SCAN_S)
                for asdu in _asdus(scan_number(time.time() // SCAN_S * SCAN_S + SCAN_S)):
                    await connection.send(asdu)

    server = await apci.listen(report, net.TcpAddress(HOST, 0), backlog=STATIONS)
    ports.put(server.info.addresses[0].port)
    await server.wait_closing()


def _frame(kind: int, second: int, fraction: int, body: bytes) -> bytes:
    frame = struct.pack(">BBHHII", 0xAA, kind << 4 | 2, 16 + len(body), 1, second, fraction) + body
    return frame + struct.pack(">H", crc_hqx(frame, 0xFFFF))


async def _c37118(ports) -> None:
    head = struct.pack(">IH16s5H", 10**6, 1, b"PMU", 1, 0b1111, PHASORS, 0, 0)
    config = _frame(3, 0, 0, head + bytes(20 * PHASORS) + struct.pack(">3H", 0, 1, FRAMES_A_SECOND))
    writers = []

    async def accept(reader, writer) -> None:
        await reader.read(1)
        writer.write(config)
        writers.append(writer)

    server = await asyncio.start_server(accept, HOST, 0, backlog=PMUS)
    ports.put(server.sockets[0].getsockname()[1])
    tick = int(time.time() * FRAMES_A_SECOND)
    while True:
        second, part = divmod(tick := tick + 1, FRAMES_A_SECOND)
        await asyncio.sleep(tick / FRAMES_A_SECOND - time.time())
        size = scan_number(second) if tick % (SCAN_S * FRAMES_A_SECOND) == 0 else 0.5
        body = struct.pack(f">H{2 * PHASORS + 2}f", 0, *(size, 0) * PHASORS, 60, 0)
        frame = _frame(0, second, round(1e6 * part / FRAMES_A_SECOND), body)
        for writer in writers:
            if not writer.is_closing():
                writer.write(frame)


def serve(protocol: str, ports) -> None:
    """One port takes all the connections, and each is a station or a PMU of its own."""
    asyncio.run({"iec104": _iec104, "c37118": _c37118}[protocol](ports))
