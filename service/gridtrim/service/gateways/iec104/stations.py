"""Serve a recording as IEC 104 stations on one port, with a common address for each RTU."""

import asyncio
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import orjson
from hat.drivers import iec104, net

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.points import read_points_table
from gridtrim.engine.formats.text import write_file
from gridtrim.engine.simulation.simulator import SCAN_S
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import parse_time
from gridtrim.service.gateways.config import Endpoint
from gridtrim.service.gateways.iec104.asdu import ALL_STATIONS

CONNECTION = "stations"
_CONFIG = """\
# Simulated stations.
grid = "{grid}"
points = "{points}"

[connections.{connection}]
protocol = "iec104"
hosts = ["{endpoint}"]
"""


class SimulatedStations:
    """The points' addresses, their present values, and the connected controlling stations."""

    def __init__(self, points: Path, recording: Path) -> None:
        self._points, self._recording = points, recording
        self._table = table = read_points_table(points, Mistakes(points), None)
        reported = {name for snapshot in self._snapshots() for name in snapshot["values"]}
        stations: dict[str, list[str]] = {}
        for name, rtu in zip(table.column("point"), table.column("rtu"), strict=True):
            if name in reported:
                stations.setdefault(rtu, []).append(name)
        if len(stations) >= ALL_STATIONS:
            raise InputError(f"IEC 104 has no {len(stations):,} common addresses", "--iec104")
        self._addresses = {
            name: (station, number)
            for station, names in enumerate(stations.values(), 1)
            for number, name in enumerate(names, 1)
        }
        kinds = zip(table.column("point"), table.column("kind"), strict=True)
        self._statuses = {name for name, kind in kinds if kind == "status"}
        self._present: dict[int, dict[int, Any]] = {}
        self._connections: set[Any] = set()

    def write_files(self, config: Path, grid: str, endpoint: Endpoint) -> None:
        """Add the addresses to the points file, and write a gateway's configuration."""
        found = map(self._addresses.get, self._table.column("point"))
        cells = [f"{CONNECTION}/{at[0]}/{at[1]}" if at else "" for at in found]
        write_file(self._points, self._table.with_column("address", cells).text().encode())
        names = {"grid": grid, "points": self._points.name, "connection": CONNECTION}
        write_file(config, _CONFIG.format(**names, endpoint=endpoint).encode())

    async def listen(self, endpoint: Endpoint) -> Any:
        try:
            return await iec104.listen(self._answer, net.TcpAddress(*endpoint))
        except OSError as error:
            raise InputError(f"cannot listen on {endpoint}: {error.strerror}", "--iec104") from None

    async def play(self) -> None:
        """For ever, a scan of the recording in the middle of each scan of the clock."""
        while True:
            for _, snapshots in groupby(
                self._snapshots(), lambda s: -parse_time(s["time"]) // SCAN_S
            ):
                changes = [each for snapshot in snapshots for each in self._update(snapshot)]
                await asyncio.sleep(SCAN_S - (time.time() - SCAN_S / 2) % SCAN_S)
                for message in changes:
                    station = self._present.setdefault(message.asdu_address, {})
                    station[message.io_address] = message.data
                await asyncio.gather(*(self._send(each, changes) for each in self._connections))

    def _snapshots(self) -> Iterator[dict[str, Any]]:
        with self._recording.open("rb") as lines:
            yield from map(orjson.loads, lines)

    def _update(self, snapshot: dict[str, Any]) -> Iterator[Any]:
        for name, value in snapshot["values"].items():
            quality = "invalid" if value is None else snapshot.get("quality", {}).get(name)
            bits = quality == "invalid", False, quality == "substituted", False
            tag = None
            if name in self._statuses:
                state = iec104.DoubleValue.ON if value else iec104.DoubleValue.OFF
                data = iec104.DoubleData(state, iec104.IndicationQuality(*bits))
                tag = _time_tag(datetime.now(UTC))
            else:
                number = iec104.FloatingValue(value or 0.0)
                data = iec104.FloatingData(number, iec104.MeasurementQuality(*bits, False))
            cause = iec104.DataResCause.SPONTANEOUS
            yield iec104.DataMsg(False, 0, *self._addresses[name], data, tag, cause)

    async def _send(self, connection: Any, messages: list[Any]) -> None:
        with suppress(ConnectionError):
            await connection.send(messages)

    async def _answer(self, connection: Any) -> None:
        self._connections.add(connection)
        try:
            with suppress(ConnectionError):
                while True:
                    for request in await connection.receive():
                        if isinstance(request, iec104.InterrogationMsg):
                            await connection.send(list(self._interrogated(request)))
        finally:
            self._connections.discard(connection)

    def _interrogated(self, request: Any) -> Iterator[Any]:
        asked, cause = request.asdu_address, iec104.DataResCause.INTERROGATED_STATION
        yield request._replace(cause=iec104.CommandResCause.ACTIVATION_CONFIRMATION)
        for station in self._present if asked == ALL_STATIONS else [asked]:
            for number, data in self._present.get(station, {}).items():
                yield iec104.DataMsg(False, 0, station, number, data, None, cause)
        yield request._replace(cause=iec104.CommandResCause.ACTIVATION_TERMINATION)


def _time_tag(at: datetime) -> Any:
    return iec104.Time(
        size=iec104.TimeSize.SEVEN,
        milliseconds=1000 * at.second + at.microsecond // 1000,
        invalid=False,
        substituted=False,
        minutes=at.minute,
        summer_time=False,
        hours=at.hour,
        day_of_week=at.isoweekday(),
        day_of_month=at.day,
        months=at.month,
        years=at.year % 100,
    )
