"""The simulator as a concentrator that speaks IEEE C37.118.2, with one PMU for each bus."""

import asyncio
import struct
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AsyncExitStack
from itertools import groupby
from typing import Any

import numpy as np

from streamid.errors import StreamidError
from streamid.formats.c37118.configuration import (
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Channel,
    Configuration,
    Pmu,
    encode,
)
from streamid.formats.c37118.frames import Command, Frame, Kind, Splitter
from streamid_sim.delivery import Timed, channel_names, polar
from streamid_sim.feed import Block
from streamid_sim.kafka import Pace

IDCODE = 1
_TIME_BASE = 1_000_000
_SLOWEST_CLIENT = 1 << 24  # bytes behind, after which it is hung up on


class Concentrator:
    def __init__(self, nodes: Sequence[str], three_phase: bool, rate: float) -> None:
        names = (name.rpartition(".")[::2] for name in channel_names(nodes, three_phase))
        pmus = [
            Pmu(
                bus,
                100 + k,
                POLAR | FLOAT_PHASORS | FLOAT_FREQUENCY,
                tuple(Channel(name, name[0] == "i") for _, name in own),
            )
            for k, (bus, own) in enumerate(groupby(names, key=lambda name: name[0]))
        ]
        self.configuration = Configuration(_TIME_BASE, tuple(pmus), round(rate if rate >= 1 else -1 / rate))

    def describe(self, second: int, third: bool = False) -> bytes:
        try:
            return encode(self.configuration, IDCODE, second, third)
        except ValueError as error:
            raise StreamidError(f"C37.118: {error}") from None

    def frames(self, blocks: Iterable[Block]) -> Iterator[list[Timed]]:
        ends = np.cumsum([2 * len(pmu.phasors) for pmu in self.configuration.pmus])[:-1]
        frequency = struct.pack(">ff", 50, 0)
        for block in blocks:
            values = (polar(block) * [1, np.pi / 180]).reshape(len(block.t), -1).astype(">f4")
            batch = []
            for t, row in zip(block.t.tolist(), values, strict=True):
                body = b"".join(b"\0\0" + part.tobytes() + frequency for part in np.split(row, ends))
                second, fraction = divmod(round(t * _TIME_BASE), _TIME_BASE)
                batch.append((t, Frame(Kind.DATA, IDCODE, body, second, fraction).encode()))
            yield batch


async def serve(concentrator: Concentrator, host: str, port: int, batches: Iterator[list[Timed]], pace: Pace) -> None:
    """Answer commands over TCP and UDP. The feed begins when the first client starts it, and waits for nobody."""
    listeners: dict[object, Callable[[bytes], None]] = {}
    begun, loop = asyncio.Event(), asyncio.get_running_loop()

    def obey(client: object, frames: list[Frame], send: Callable[[bytes], None]) -> None:
        for frame in (frame for frame in frames if frame.kind == Kind.COMMAND and frame.idcode == IDCODE):
            what = int.from_bytes(frame.body[:2])
            if what in (Command.SEND_CFG2, Command.SEND_CFG3):
                send(concentrator.describe(frame.second, what == Command.SEND_CFG3))
            elif what == Command.START:
                listeners[client] = send
                begun.set()
            elif what == Command.STOP:
                listeners.pop(client, None)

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
        print(f"A concentrator with ID code {IDCODE} is waiting on {host}:{port}, TCP and UDP", flush=True)
        await begun.wait()
        while (batch := await asyncio.to_thread(next, batches, None)) is not None:
            for due, frame in batch:
                await asyncio.sleep(max(pace.delay(due), 0))
                for send in list(listeners.values()):
                    send(frame)
        await asyncio.sleep(0.5)  # for what is still in the buffers
