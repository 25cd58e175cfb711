"""Receive a C37.118 stream over TCP or UDP, and decode the one frame of each scan."""

import asyncio
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from gridtrim.schemas.gateway import C37118Connection
from gridtrim.service.clock import uptime_s
from gridtrim.service.gateways.c37118 import channels, frames
from gridtrim.service.gateways.c37118.frames import Command, Frame, FrameError, FrameType
from gridtrim.service.gateways.link import Link

# Wider than the rounding of any time base in use, and well within the time between two frames.
SAME_INSTANT_S = 0.0005
ASK_AGAIN_S = 1.0


class Stream:
    """A stream's configuration, and the scan's frame if that must wait for a new one."""

    def __init__(self, link: Link, idcode: int) -> None:
        self._link, self._idcode = link, idcode
        self.send: Callable[[bytes], object] = lambda _: None
        self._config: frames.Configuration | None = None
        self._channels: list[channels.Channel] = []
        self._is_outdated, self._asked_at = True, -ASK_AGAIN_S
        self._changing: list[int] | None = None  # each PMU's flag for a change of configuration
        self._waiting: Frame | None = None

    def start(self) -> None:
        self._ask_for_configuration()
        self._command(Command.SEND_DATA)

    def take(self, frame: Frame) -> None:
        if frame.idcode != self._idcode:
            self._link.warn("other_stream", f"frames come with the idcode {frame.idcode}")
        elif frame.type == FrameType.CONFIGURATION_2:
            self._configure(frames.configuration(frame))
        elif frame.type == FrameType.DATA:
            self._link.alive()
            self._take_data(frame)

    def _configure(self, config: frames.Configuration) -> None:
        if config != self._config:
            addresses = set(self._link.addresses)
            if self._link.lists_all:
                addresses.update(channels.all_addresses(config))
            self._channels, unknown = channels.find_channels(config, sorted(addresses))
            if unknown:
                cause = f"{len(unknown)} addresses name no channel, or several, as {unknown[0]!r}"
                self._link.warn("unknown_channel", f"{cause}; see --list")
        self._config, self._is_outdated, self._changing = config, False, None
        self._asked_at = -ASK_AGAIN_S if self._waiting is None else self._asked_at
        waiting, self._waiting = self._waiting, None
        if waiting:
            self._take_data(waiting)

    def _take_data(self, frame: Frame) -> None:
        config = self._config
        self._is_outdated = self._is_outdated or config is None or self._has_changed(frame, config)
        if self._is_outdated:
            self._ask_for_configuration()
        if config is None:
            return
        stamp, scan_s = config.time(frame), self._link.scan_s
        instant = round(round(stamp / scan_s) * scan_s, 6)
        if abs(stamp - instant) > SAME_INSTANT_S:
            return
        if self._is_outdated:
            self._waiting = frame
        else:
            pmus = frames.data(frame, config)
            self._link.sample(instant, (channel.sample(pmus) for channel in self._channels))

    def _has_changed(self, frame: Frame, config: frames.Configuration) -> bool:
        """The standard raises the flag before a change, and some PMUs raise it after."""
        try:
            flags = [word & channels.CONFIGURATION_CHANGE for word in config.statuses(frame)]
        except FrameError as error:
            self._link.warn("bad_frame", f"{error}; asking for the configuration")
            return True
        before, self._changing = self._changing, flags
        return before is not None and before != flags

    def _ask_for_configuration(self) -> None:
        if uptime_s() - self._asked_at >= ASK_AGAIN_S:
            self._asked_at = uptime_s()
            self._command(Command.SEND_CONFIGURATION_2)

    def _command(self, command: Command) -> None:
        self.send(frames.command_frame(self._idcode, command, time.time()))


class _Receiver(asyncio.Protocol, asyncio.DatagramProtocol):
    """Passes a socket's frames to the stream. `ended` gets the error that ends the session."""

    def __init__(self, link: Link, stream: Stream, sender: str) -> None:
        self._link, self._stream, self._sender = link, stream, sender
        self._buffer = bytearray()
        self.ended: asyncio.Future[Exception] = asyncio.get_running_loop().create_future()

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        try:
            for frame in frames.take_frames(self._buffer):
                self._stream.take(frame)
        except FrameError as error:  # TCP damages nothing, so the frames' bounds are lost
            self.connection_lost(ConnectionError(str(error)))

    def datagram_received(self, data: bytes, addr: tuple[Any, ...]) -> None:
        if addr[0] != self._sender:
            self._link.warn("other_host", f"datagrams come from {addr[0]}, and are left out")
            return
        try:
            for frame in frames.take_frames(bytearray(data)):
                self._stream.take(frame)
        except FrameError as error:
            self._link.warn("bad_frame", str(error))

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(exc or ConnectionError())


async def read(link: Link) -> None:
    settings, listen, loop = link.plan.settings, link.plan.listen, asyncio.get_running_loop()
    assert isinstance(settings, C37118Connection)
    found = await loop.getaddrinfo(*link.endpoint, type=socket.SOCK_DGRAM)
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    stream = Stream(link, settings.idcode)
    receiver = _Receiver(link, stream, host := str(address[0]))
    with ExitStack() as sockets:
        if settings.transport == "udp" or listen:
            local = listen or ("::" if family == socket.AF_INET6 else "0.0.0.0", 0)
            udp, _ = await loop.create_datagram_endpoint(lambda: receiver, local)
            sockets.callback(udp.close)
            if settings.commands:
                stream.send = lambda frame: udp.sendto(frame, address)
        if settings.transport == "tcp":
            tcp, _ = await loop.create_connection(lambda: receiver, host, link.endpoint.port)
            sockets.callback(tcp.close)
            if settings.commands:
                stream.send = tcp.write
        stream.start()
        raise await receiver.ended
