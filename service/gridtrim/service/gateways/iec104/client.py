"""An IEC 60870-5-104 controlling station. The only ASDU that it sends is the interrogation."""

import asyncio
from typing import Any

from hat.drivers import net
from hat.drivers.iec60870 import apci

from gridtrim.engine.formats.timestamps import zone_named
from gridtrim.schemas.gateway import Iec104Connection
from gridtrim.service.clock import uptime_s
from gridtrim.service.gateways.iec104 import asdu
from gridtrim.service.gateways.iec104.asdu import ALL_STATIONS
from gridtrim.service.gateways.link import Link

RETRY_S = 10.0  # after a refused interrogation


async def read(link: Link) -> None:
    settings = link.plan.settings
    assert isinstance(settings, Iec104Connection)
    tls = (
        {"ssl": link.plan.tls, "server_hostname": settings.tls.server_name} if settings.tls else {}
    )
    # The library closes a connection that answers no test frame, within these two times together.
    connection = await apci.connect(
        net.TcpAddress(*link.endpoint),
        test_timeout=0.4 * settings.timeout_s,
        response_timeout=0.6 * settings.timeout_s,
        supervisory_timeout=1,
        **tls,
    )
    try:
        session = _Session(link, settings, connection)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(session.interrogate())
            await session.receive()
    finally:
        await connection.async_close()


class _Session:
    """A connection, and when each common address is next interrogated."""

    def __init__(self, link: Link, settings: Iec104Connection, connection: Any) -> None:
        self._link, self._settings, self._connection = link, settings, connection
        self._zone = zone_named(settings.timezone)
        mapped = sorted({int(address.partition("/")[0]) for address in link.addresses})
        self._due = dict.fromkeys(settings.common_addresses or mapped or [ALL_STATIONS], 0.0)

    async def interrogate(self) -> None:
        while self._connection.is_open:
            self._link.alive()
            for station in [each for each, due in self._due.items() if due <= uptime_s()]:
                self._due[station] = uptime_s() + self._settings.interrogate_s
                await self._connection.send(asdu.interrogation(station))
            await asyncio.sleep(min(self._settings.timeout_s / 4, 0.5))

    async def receive(self) -> None:
        while True:
            data = await self._connection.receive()
            try:
                self._take(asdu.parse(bytes(data)))
            except asdu.AsduError as error:
                self._link.warn("bad_asdu", f"{error}; it is left out")

    def _take(self, unit: asdu.Asdu) -> None:
        if unit.is_test:
            return
        if unit.type in asdu.TYPES:
            kind = asdu.TYPES[unit.type].name
            for address, reading, time in asdu.objects(unit, self._zone):
                self._link.report(f"{unit.station}/{address}", *reading, time, kind)
        elif unit.type == asdu.END_OF_INITIALISATION:
            self._link.lose(f"{unit.station}/")
            self._ask_again(unit.station, 0)
        elif unit.type == asdu.INTERROGATION and unit.is_refusal:
            self._link.warn("refused", f"the station {unit.station} refuses the interrogation")
            self._ask_again(unit.station, RETRY_S)

    def _ask_again(self, station: int, within_s: float) -> None:
        for asked in self._due.keys() & {station, ALL_STATIONS}:
            self._due[asked] = min(self._due[asked], uptime_s() + within_s)
