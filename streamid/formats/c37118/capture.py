"""A file of what PMUs or concentrators sent: the bare bytes of one stream, or packets in pcap or pcapng."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

from streamid.errors import StreamidError, listed, quoted
from streamid.formats.c37118.decoder import ArrayDecoder
from streamid.formats.c37118.frames import Kind, Splitter, idcode_of
from streamid.formats.c37118.pcap import Flow, Packets, is_pcap
from streamid.formats.c37118.reassembly import Piece, Reassembly
from streamid.formats.c37118.streams import Described, Streams
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.streams import BLOCK_BYTES, InputFile

_BARE = Flow("file", bytes(4), 0, bytes(4), 0)

Stream = tuple[Flow, int]  # and an ID code. Many devices keep the one that they came with, so it alone tells nothing.


class CaptureFile:
    def __init__(self, file: InputFile) -> None:
        self.file, self._reassembly, self._faults = file, Reassembly(), list[str]()
        decoders = defaultdict[Stream, Streams](lambda: Streams(Drops()))
        self._with_data = dict[Stream, None]()
        for flow, frames in self._frames(Drops()):  # The configuration may change anywhere.
            for frame in frames:
                if (kind := frame[1] >> 4) == Kind.DATA:
                    self._with_data[flow, idcode_of(frame)] = None
                elif kind in (Kind.CFG2, Kind.CFG3):
                    decoders[flow, idcode_of(frame)].feed([frame])
        self._channels_of = {stream: each.kinds for stream, each in decoders.items() if each.configured}
        if not self._channels_of:
            raise StreamidError(f"{file.path}: {'; '.join([self._why_unreadable(), *self._faults])}")
        self.channels = {name: kind for own in self._channels_of.values() for name, kind in own.items()}
        self._borrowers = defaultdict[Stream, list[Flow]](list)
        self.notes = [f"{file.path}: {note}" for note in (*self._faults, *self._lend(), *self._namesakes())]

    @staticmethod
    def recognises(head: bytes) -> bool:
        return is_pcap(head) or sum(map(len, Splitter().split(head, final=True))) > len(head) / 2

    def has(self, channel: str) -> bool:
        return channel in self.channels

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        decoder, streams = ArrayDecoder(sources, drops), defaultdict[Flow, Streams](lambda: Streams(drops))
        described, size = list[Described](), 0
        for flow, frames in self._frames(drops, {flow for flow, _ in (*self._with_data, *self._channels_of)}):
            described += streams[flow].feed(frames)
            for frame in frames if self._borrowers else ():
                if frame[1] >> 4 != Kind.DATA:
                    for borrower in self._borrowers.get((flow, idcode_of(frame)), ()):
                        described += streams[borrower].feed([frame])
            if (size := size + sum(map(len, frames))) >= BLOCK_BYTES // 4:
                yield decoder.decode(described).not_empty()
                described, size = [], 0
        for each in streams.values():
            each.finish()
        yield decoder.decode(described).not_empty()

    def _frames(self, drops: Drops, wanted: set[Flow] | None = None) -> Iterator[tuple[Flow, list[bytes]]]:
        """Intact frames, on whatever ports. A capture's other traffic holds none."""
        splitters = defaultdict[Flow, Splitter](lambda: Splitter(drops))
        for flow, data in self._pieces():
            if wanted is None or flow in wanted:
                if data is None:
                    drops.add(Drop.MALFORMED, example=f"the capture lacks packets from {flow}")
                yield flow, splitters[flow].split(data or b"", final=data is None)
        for flow, splitter in splitters.items():
            yield flow, splitter.split(b"", final=True)

    def _pieces(self) -> Iterator[Piece]:
        with self.file.open() as stream:
            if is_pcap(self.file.head):
                packets = Packets(stream)
                yield from self._reassembly.pieces(packets.segments())
                self._faults = packets.faults
            else:
                while data := stream.read(BLOCK_BYTES // 4):
                    yield _BARE, data

    def _why_unreadable(self) -> str:
        if not is_pcap(self.file.head):
            return "no CFG-2 or CFG-3 frame, without which C37.118 data cannot be read"
        if not self._with_data:
            return "no C37.118 data in its TCP and UDP packets"
        return (
            "no CFG-2 or CFG-3 frame, without which C37.118 data cannot be read."
            " Start the capture before the client connects, and include the port that takes its commands"
        )

    def _lend(self) -> Iterator[str]:
        """Give each stream that has no configuration its device's from another flow. Yields a note where none does."""
        for stream in self._with_data:
            if stream not in self._channels_of:
                for lender in (lenders := self._lenders(*stream)):
                    self._borrowers[lender].append(stream[0])
                if not lenders:
                    where = "" if stream[0] is _BARE else f" from {stream[0]}"
                    yield f"ID code {stream[1]}{where} is left out, since no CFG-2 or CFG-3 frame is surely its own"

    def _lenders(self, flow: Flow, idcode: int) -> list[Stream]:
        """The same port's other connections, or else the host's flows for commands, if they tell of one device."""
        own = [each for each in self._channels_of if (each[0].host, each[1]) == (flow.host, idcode)]
        if same_port := [each for each in own if each[0][:3] == flow[:3]]:
            return same_port
        own = [each for each in own if each not in self._with_data or each[0].protocol != flow.protocol]
        is_one = len({each[0][:3] for each in own}) == 1 or len({(*self._channels_of[each],) for each in own}) == 1
        return own if is_one else []

    def _namesakes(self) -> Iterator[str]:
        """Two concentrators may well send the same PMU. Two PMUs with one name are a mistake."""
        by_host = defaultdict[bytes, dict[str, Flow]](dict)
        for (flow, _), channels in self._channels_of.items():
            by_host[flow.host] |= dict.fromkeys(channels, flow)
        for first, second in combinations(by_host.values(), 2):
            if shared := [name for name in first if name in second]:
                senders = f"{first[shared[0]]} and {second[shared[0]]}"
                yield f"{senders} both send {listed(map(quoted, shared), 2)}, and are taken for one device"
