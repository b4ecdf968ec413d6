"""The bridge's side of the talk with one PMU or concentrator."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack

from streamid.config import DeviceConfig, split_address
from streamid.errors import listed
from streamid.formats.c37118.frames import Command, Splitter, command
from streamid.formats.c37118.streams import Described, Streams
from streamid.formats.drops import Drops
from streamid.service.broker import RETRY_SECONDS
from streamid.service.logs import DropLog

log = logging.getLogger(__name__)

Deliver = Callable[[list[Described]], None]

_ASK_AGAIN_SECONDS = 1
_WATCH_SECONDS = 0.25


async def follow(name: str, device: DeviceConfig, deliver: Deliver) -> None:
    """Hand on the device's data frames for ever, and connect again whenever it fails."""
    drops, drop_log, last_problem = Drops(), DropLog(f"device {name}"), None
    while True:
        link = _Link(name, device, deliver, drops, drop_log)
        try:
            await link.run()
        except* OSError as errors:
            problem = getattr(error := errors.exceptions[0], "strerror", None) or str(error)
            if problem != last_problem or link.has_delivered:
                log.warning("device %s at %s: %s; will keep trying", name, device.address, problem)
            last_problem = problem
        await asyncio.sleep(RETRY_SECONDS)


class _Link:
    """One connection. The configuration is learned anew on each, since it may have changed in between."""

    def __init__(self, name: str, device: DeviceConfig, deliver: Deliver, drops: Drops, drop_log: DropLog) -> None:
        self._name, self._device, self._deliver = name, device, deliver
        self._drops, self._drop_log, self._streams = drops, drop_log, Streams(drops)
        self._commands: socket.socket | None = None
        self._asked_at = -math.inf
        self._heard_at = self._described_at = time.monotonic()
        self._has_heard = self._has_started = self.has_delivered = False

    async def run(self) -> None:
        """Raises OSError, or a group of them, once the connection is of no more use."""
        device, sockets = self._device, list[socket.socket]()
        with ExitStack() as stack:
            stack.callback(self._streams.finish)
            if address := device.address if device.protocol == "udp-listen" else device.listen:
                sockets.append(await _listen(stack, address))
            if device.protocol != "udp-listen":
                self._commands = await _connect(stack, device)
                sockets.append(self._commands)
            self._heard_at = self._described_at = time.monotonic()
            async with asyncio.TaskGroup() as tasks:
                for each in sockets:
                    tasks.create_task(self._receive(each))
                await self._watch()

    async def _receive(self, source: socket.socket) -> None:
        splitter, is_stream = Splitter(self._drops), source.type == socket.SOCK_STREAM
        while (data := await asyncio.get_running_loop().sock_recv(source, 1 << 16)) or not is_stream:
            self._has_heard, self._heard_at = True, time.monotonic()
            if described := self._streams.feed(splitter.split(data, final=not is_stream)):
                self._deliver(described)
                self.has_delivered = True
            await self._command()
            await asyncio.sleep(0)  # sock_recv() does not yield while there is data
        raise ConnectionError(self._explain("it closed the connection"))

    async def _watch(self) -> None:
        device, warned = self._device, None
        while True:
            await self._command()
            self._drop_log.update(self._drops)
            now, problem = time.monotonic(), None
            if not self._streams.waiting:
                self._described_at = now
            if now - self._heard_at > device.timeout and self._commands:
                raise TimeoutError(self._explain(f"nothing for {device.timeout:g} s"))
            if now - self._heard_at > device.timeout and not self._has_heard:
                problem = f"nothing has arrived in {device.timeout:g} s: set the device to send to this address"
            elif now - self._described_at > device.timeout:
                waiting = f"data frames with ID code {_codes(self._streams.waiting)} wait for a configuration frame"
                problem = f"{waiting}: {self._advice(self._streams.waiting)}"
            if problem and problem != warned:
                log.warning("device %s at %s: %s", self._name, device.address, problem)
            warned = problem
            await asyncio.sleep(_WATCH_SECONDS)

    async def _command(self) -> None:
        streams, now = self._streams, time.monotonic()
        if not self._has_started and streams.configured:
            log.info("device %s: connected, with %d channels", self._name, len(streams.kinds))
            self._has_started, self._asked_at = True, -math.inf
            await self._tell(Command.START)
        if (streams.waiting or not self._has_started) and now - self._asked_at > _ASK_AGAIN_SECONDS:
            self._asked_at = now
            await self._tell(Command.SEND_CFG3 if self._device.configuration_frame == 3 else Command.SEND_CFG2)

    async def _tell(self, what: Command) -> None:
        if self._commands:
            frame = command(self._device.idcode, what, int(time.time()))
            await asyncio.get_running_loop().sock_sendall(self._commands, frame)

    def _explain(self, symptom: str) -> str:
        """With its likely cause, if the connection has never worked."""
        device, idcodes = self._device, [*self._streams.configured, *self._streams.waiting]
        if self.has_delivered:
            return symptom
        if device.idcode not in self._streams.configured:
            return f"{symptom}: {self._advice(idcodes)}"
        where = f": set the device to send its data over UDP to {device.listen}" if device.listen else ""
        return f"{symptom}, though it sent its configuration and was told to start{where}"

    def _advice(self, idcodes: Iterable[int]) -> str:
        """For a configuration that does not come, given the ID codes that the device was seen to use."""
        device = self._device
        if not self._commands:
            return "set the device to send CFG-2 or CFG-3 unasked, or choose a `protocol` that asks for it"
        if idcodes and device.idcode not in idcodes:
            return f"the device uses ID code {_codes(idcodes)}, but `idcode` is {device.idcode}"
        return (
            f"the request for CFG-{device.configuration_frame} with ID code {device.idcode} had no answer."
            f" A device ignores commands with another ID code than its own, so check `idcode`"
            + (", and try `configuration_frame = 2`" if device.configuration_frame == 3 else "")
        )


def _codes(idcodes: Iterable[int]) -> str:
    return listed(map(str, sorted(set(idcodes))))


async def _socket(stack: ExitStack, address: str, kind: socket.SocketKind) -> tuple[socket.socket, tuple[object, ...]]:
    family, *_, resolved = (await asyncio.get_running_loop().getaddrinfo(*split_address("", address), type=kind))[0]
    opened = stack.enter_context(socket.socket(family, kind))
    opened.setblocking(False)
    return opened, resolved


async def _listen(stack: ExitStack, address: str) -> socket.socket:
    try:
        listener, resolved = await _socket(stack, address, socket.SOCK_DGRAM)
        listener.bind(resolved)
    except OSError as error:
        raise OSError(f"cannot listen on {address}: {error.strerror}") from None
    return listener


async def _connect(stack: ExitStack, device: DeviceConfig) -> socket.socket:
    kind = socket.SOCK_DGRAM if device.protocol == "udp" else socket.SOCK_STREAM
    connection, resolved = await _socket(stack, device.address, kind)
    try:
        async with asyncio.timeout(device.timeout):
            await asyncio.get_running_loop().sock_connect(connection, resolved)
    except TimeoutError:
        raise TimeoutError(f"no connection within {device.timeout:g} s") from None
    return connection
