"""The simulator as a concentrator that answers the commands of IEEE C37.118.2."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack
from dataclasses import replace
from typing import Any

from streamid.errors import StreamidError
from streamid.formats.c37118.frames import Command, Frame, Kind, Splitter
from streamid_sim.delivery import Timed
from streamid_sim.kafka import Pace
from streamid_sim.raw import Concentrator

_SLOWEST_CLIENT = 1 << 24  # bytes behind, after which it is hung up on


def answer(concentrator: Concentrator, request: int, second: int) -> bytes:
    """The frames that a command asks for, if it asks for any."""
    match request:
        case Command.SEND_HEADER:
            text = f"streamid simulator: a concentrator of {len(concentrator.configuration.pmus)} PMUs"
            return Frame(Kind.HEADER, concentrator.idcode, text.encode(), second).encode()
        case Command.SEND_CFG1:  # It sends all that it is capable of.
            return replace(Frame.decode(concentrator.describe(second)), kind=Kind.CFG1).encode()
        case Command.SEND_CFG2 | Command.SEND_CFG3:
            return concentrator.describe(second, third=request == Command.SEND_CFG3)
    return b""


async def serve(
    concentrator: Concentrator,
    host: str,
    port: int,
    batches: Iterator[list[Timed]],
    pace: Pace,
    data_to: tuple[str, int] | None = None,
) -> None:
    """Answer commands over TCP and UDP. The feed begins when the first client starts it, and waits for nobody.

    Data go back the way that the command came, or else over UDP to `data_to`.
    """
    listeners: dict[object, Callable[[bytes], None]] = {}
    begun, loop = asyncio.Event(), asyncio.get_running_loop()

    def obey(client: object, frames: list[Frame], send: Callable[[bytes], None]) -> None:
        for frame in (frame for frame in frames if frame.kind == Kind.COMMAND and frame.idcode == concentrator.idcode):
            what = int.from_bytes(frame.body[:2])
            if what == Command.START:
                listeners[data_to or client] = outlet.sendto if data_to else send
                begun.set()
            elif what == Command.STOP:
                listeners.pop(data_to or client, None)
            try:
                for reply in Splitter().split(answer(concentrator, what, frame.second)):
                    send(reply)
            except StreamidError as error:
                print(f"{error}: ask for CFG-3", flush=True)

    class Stream(asyncio.Protocol):
        def connection_made(self, transport: Any) -> None:
            self._transport, self._splitter = transport, Splitter()
            stack.callback(transport.close)

        def data_received(self, data: bytes) -> None:
            obey(self, self._splitter.feed(data), self._send)

        def connection_lost(self, _: Exception | None) -> None:
            listeners.pop(self, None)

        def _send(self, data: bytes) -> None:
            if self._transport.get_write_buffer_size() > _SLOWEST_CLIENT:
                self._transport.abort()
            elif not self._transport.is_closing():
                self._transport.write(data)

    class Datagrams(asyncio.DatagramProtocol):
        def datagram_received(self, data: bytes, address: Any) -> None:
            obey(address, Splitter().feed(data, final=True), lambda answer: udp.sendto(answer, address))

    async with AsyncExitStack() as stack:
        try:
            stack.callback((await loop.create_server(Stream, host, port)).close)
            udp, _ = await loop.create_datagram_endpoint(Datagrams, (host, port))
        except OSError as error:
            raise StreamidError(f"--pmu: cannot listen on {host}:{port}: {error.strerror}") from None
        stack.callback(udp.close)
        if data_to:
            try:
                outlet, _ = await loop.create_datagram_endpoint(asyncio.DatagramProtocol, remote_addr=data_to)
            except OSError as error:
                raise StreamidError(f"--pmu-data: cannot send to {data_to[0]}: {error.strerror}") from None
            stack.callback(outlet.close)
        print(f"A concentrator with ID code {concentrator.idcode} is waiting on {host}:{port}, TCP and UDP", flush=True)
        await begun.wait()
        while (batch := await asyncio.to_thread(next, batches, None)) is not None:
            for due, frame in batch:
                await asyncio.sleep(max(pace.delay(due), 0))
                for send in list(listeners.values()):
                    send(frame)
        await asyncio.sleep(0.5)  # for what is still in the buffers
