"""A DNP3 master over TCP. Its only write clears the outstation's restart flag."""

from collections.abc import Iterable
from typing import Any

from dnp3.application.builder import build_write_request
from dnp3.application.fragment import ObjectBlock
from dnp3.application.qualifiers import ObjectHeader
from dnp3.core.flags import IIN, AnalogQuality, BinaryQuality, DoubleBitState
from dnp3.master import Master, MasterConfig, MasterTcpRunner
from dnp3.master.handler import ResponseInfo
from dnp3.master.tcp_runner import MasterRunnerError

from gridtrim.schemas.gateway import Dnp3Connection
from gridtrim.schemas.snapshots import Quality
from gridtrim.service.clock import uptime_s
from gridtrim.service.gateways.link import Link

_CLEAR_RESTART = ObjectBlock(ObjectHeader(80, 1, 0), bytes([7, 7, 0]))  # indication 7 becomes 0
_DOUBLE = {DoubleBitState.OFF: 0, DoubleBitState.ON: 1}
_NOT_CURRENT = BinaryQuality.RESTART | BinaryQuality.COMM_LOST
_FORCED = BinaryQuality.REMOTE_FORCED | BinaryQuality.LOCAL_FORCED
# The flags that differ by type: those that make a value invalid, and those that make it suspect.
_ANALOG = AnalogQuality.OVER_RANGE, AnalogQuality.REFERENCE_ERR
_BINARY, _OTHER = (0, BinaryQuality.CHATTER_FILTER), (0, 0)


def quality_of(flags: int, invalid: int, suspect: int) -> Quality:
    if not flags & BinaryQuality.ONLINE or flags & (int(_NOT_CURRENT) | int(invalid)):
        return "invalid"
    if flags & _FORCED:
        return "substituted"
    return "suspect" if flags & suspect else "good"


class _Values:
    """The library's handler of values, which passes them to the link."""

    def __init__(self, link: Link) -> None:
        self._link = link

    def on_analog_input(self, values: list[Any], info: ResponseInfo) -> None:
        self._report("ai", "analog input", values, _ANALOG)

    def on_analog_output(self, values: list[Any], info: ResponseInfo) -> None:
        self._report("ao", "analog output", values, _ANALOG)

    def on_binary_input(self, values: list[Any], info: ResponseInfo) -> None:
        self._report("bi", "binary input", values, _BINARY)

    def on_binary_output(self, values: list[Any], info: ResponseInfo) -> None:
        self._report("bo", "binary output", values, _OTHER)

    def on_double_bit_input(self, values: list[Any], info: ResponseInfo) -> None:
        self._report("dbi", "double-bit input", values, _BINARY)

    def on_counter(self, values: list[Any], info: ResponseInfo) -> None:
        self._report("counter", "counter", values, _OTHER)

    def on_frozen_counter(self, values: list[Any], info: ResponseInfo) -> None:
        """No point has a use for one."""

    def _report(self, prefix: str, kind: str, values: list[Any], doubts: tuple[int, int]) -> None:
        for each in values:
            value = _DOUBLE.get(each.state) if prefix == "dbi" else float(each.value)
            quality = "invalid" if value is None else quality_of(int(each.quality), *doubts)
            time = each.timestamp.timestamp() if each.timestamp else None
            self._link.report(f"{prefix}/{each.index}", value, quality, time, kind)


async def read(link: Link) -> None:
    settings = link.plan.settings
    assert isinstance(settings, Dnp3Connection)
    config = MasterConfig(address=settings.master, outstation_address=settings.outstation)
    master = Master(config=config, handler=_Values(link))
    try:
        async with MasterTcpRunner(master, *link.endpoint, settings.timeout_s) as runner:
            await _Session(link, settings, runner).poll()
    except MasterRunnerError as error:
        raise ConnectionError(str(error)) from error


class _Session:
    """A connection, what the outstation last indicated, and what is due."""

    def __init__(self, link: Link, settings: Dnp3Connection, runner: MasterTcpRunner) -> None:
        self._link, self._settings, self._runner = link, settings, runner
        self._indications, self._is_starting, self._integrity_due = IIN(0), True, 0.0

    async def poll(self) -> None:
        """Events are polled even with unsolicited reports on: the answer shows that it lives."""
        runner, period = self._runner, min(self._link.scan_s, 0.4 * self._settings.timeout_s)
        while True:
            next_poll = uptime_s() + period
            if self._is_starting:
                await self._start()
            elif uptime_s() >= self._integrity_due:
                await self._read_everything()
            else:
                self._note(await runner.class_poll())
            while (left := next_poll - uptime_s()) > 0:
                self._note(filter(None, [await runner.listen_unsolicited(timeout=left)]))

    async def _start(self) -> None:
        runner = self._runner
        await self._read_everything()
        if IIN.DEVICE_RESTART in self._indications:
            sequence = runner.master.next_request_sequence()
            self._note(await runner.request(build_write_request((_CLEAR_RESTART,), sequence)))
        switch = (
            runner.enable_unsolicited if self._settings.unsolicited else runner.disable_unsolicited
        )
        self._note(await switch())
        self._is_starting = False

    async def _read_everything(self) -> None:
        self._integrity_due = uptime_s() + self._settings.integrity_s
        self._note(await self._runner.integrity_poll())

    def _note(self, responses: Iterable[ResponseInfo]) -> None:
        for response in responses:
            self._link.alive()
            new, self._indications = response.iin & ~self._indications, response.iin
            if IIN.DEVICE_RESTART in new and not self._is_starting:
                self._link.lose()
                self._is_starting = True
            if IIN.EVENT_BUFFER_OVERFLOW in new:
                self._link.warn("overflow", "the outstation has lost events; reading everything")
                self._integrity_due = 0.0
            if response.truncation:
                self._link.warn(
                    "bad_object", f"part of a response is left out: {response.truncation}"
                )
