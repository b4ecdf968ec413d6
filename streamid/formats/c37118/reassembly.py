"""Captured segments as the bytes that each flow's receiver read."""

import heapq
from collections.abc import Iterable, Iterator

from streamid.formats.c37118.pcap import Flow, Segment

_SEQUENCE = 1 << 32
_FURTHEST = 1 << 24  # bytes between two segments of one connection. Beyond, the ports have been used again.
_MOST_HELD = 1 << 20  # bytes that wait for a segment before them

Piece = tuple[Flow, bytes | None]  # None stands for bytes that the capture lacks


class Reassembly:
    """The first reading of a capture learns which gaps are never filled. Later ones do not wait at those.

    So one device's lost packet does not hold its frames back behind those of the others.
    """

    def __init__(self) -> None:
        self._gaps: dict[int, dict[int | None, int]] = {}  # by the number of a connection's first segment

    def pieces(self, segments: Iterable[Segment]) -> Iterator[Piece]:
        connections: dict[Flow, _Connection] = {}
        for number, (flow, data, sequence, opens) in enumerate(segments):
            if sequence is None:
                yield flow, data
                continue
            if not (data or opens):
                continue
            connection = connections.get(flow)
            if opens or not connection or abs(connection.distance(sequence)) > _FURTHEST:
                yield from connection.finish() if connection else ()
                connection = connections[flow] = _Connection(flow, sequence, opens, self._gaps.setdefault(number, {}))
            yield from connection.add(sequence, data)
        for connection in connections.values():
            yield from connection.finish()


class _Connection:
    """A position is a sequence number that does not wrap around."""

    def __init__(self, flow: Flow, sequence: int, opens: bool, gaps: dict[int | None, int]) -> None:
        self._flow, self._gaps = flow, gaps  # from the start of each gap to its end
        self._latest, self._expected = sequence, sequence if opens else None  # None until its first byte is known
        self._held, self._held_bytes = list[tuple[int, bytes]](), 0

    def distance(self, sequence: int) -> int:
        return (sequence - self._latest + _SEQUENCE // 2) % _SEQUENCE - _SEQUENCE // 2

    def add(self, sequence: int, data: bytes) -> Iterator[Piece]:
        self._latest += self.distance(sequence)
        heapq.heappush(self._held, (self._latest, data))
        self._held_bytes += len(data)
        return self._release(_MOST_HELD)

    def finish(self) -> Iterator[Piece]:
        return self._release(0)

    def _release(self, most_held: int) -> Iterator[Piece]:
        while self._held:
            position, data = self._held[0]
            if self._expected is not None and position <= self._expected:
                heapq.heappop(self._held)
                self._held_bytes -= len(data)
                if new := data[self._expected - position :]:
                    self._expected += len(new)
                    yield self._flow, new
            elif self._expected in self._gaps or self._held_bytes > most_held:
                if self._expected is not None:
                    yield self._flow, None
                self._expected = self._gaps.setdefault(self._expected, position)
            else:
                return
