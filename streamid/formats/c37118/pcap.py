"""The TCP segments and UDP datagrams in a pcap or pcapng file.

dpkt takes the packets apart. Its readers of the files are not used: they trust any length that a record states, fail
on a file that is cut short, and give all of a pcapng file the link type of its first interface.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import IO, Any, NamedTuple

import dpkt

_PCAP = {0xA1B2C3D4: 16, 0xA1B23C4D: 16, 0xA1B2CD34: 24}  # by magic number, the size of a record's header
_SECTION, _BYTE_ORDER = b"\n\r\r\n", 0x1A2B3C4D
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6  # types of block in pcapng
_LARGEST_RECORD = 1 << 24
_MOST_FRAGMENTED = 1024  # datagrams that wait for a fragment

_Datagram = tuple[bytes, bytes, int, int]  # its source, destination, protocol and identification


class Flow(NamedTuple):
    """One direction between two ports."""

    protocol: str
    host: bytes
    port: int
    to_host: bytes
    to_port: int

    def __str__(self) -> str:
        return f"{ip_address(self.host)} {self.protocol} port {self.port}"


class Segment(NamedTuple):
    flow: Flow
    data: bytes
    sequence: int | None = None  # of the first byte, in TCP
    opens: bool = False  # a connection


def _raw_ip(data: bytes) -> Any:
    return dpkt.ip6.IP6(data) if data[0] >> 4 == 6 else dpkt.ip.IP(data)


def _ethernet(data: bytes) -> Any:
    return dpkt.ethernet.Ethernet(data).data


_LINKS: dict[int, Callable[[bytes], Any]] = {  # by link type, what finds the IP packet
    1: _ethernet,
    **dict.fromkeys((0, 108), lambda data: _raw_ip(data[4:])),  # loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _raw_ip),
    # Linux cooked captures have an Ethernet type, so VLAN tags may follow.
    113: lambda data: _ethernet(bytes(12) + data[14:]),
    276: lambda data: _ethernet(bytes(12) + data[:2] + data[20:]),
}


def is_pcap(head: bytes) -> bool:
    if head.startswith(_SECTION):
        return _order(head[8:12], {_BYTE_ORDER}) is not None
    return _order(head[:4], _PCAP) is not None


def _order(magic: bytes, known: Any) -> str | None:
    return next((order for order in "<>" if len(magic) == 4 and struct.unpack(f"{order}I", magic)[0] in known), None)


class _Broken(Exception):
    """The rest of the file cannot be read."""


class Packets:
    """One reading of a file. `faults` then says what was wrong with it."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._fragments = stream, dict[_Datagram, _Fragmented]()
        self._unknown_links, self._shortened, self._ending = Counter[int](), 0, ""

    @property
    def faults(self) -> list[str]:
        found = [f"{count:,} packets have the unknown link type {link}" for link, count in self._unknown_links.items()]
        if self._shortened:
            found.append(f"{self._shortened:,} packets were cut to the snapshot length; capture with `tcpdump -s 0`")
        return [*found, self._ending] if self._ending else found

    def segments(self) -> Iterator[Segment]:
        try:
            magic = self._read(4)
            for link, data, size in self._blocks() if magic == _SECTION else self._records(magic):
                self._shortened += len(data) < size
                if link not in _LINKS:
                    self._unknown_links[link] += 1
                    continue
                try:
                    packet = _LINKS[link](data)
                except Exception:  # dpkt raises all sorts for damaged packets. The flow that lacks one counts it.
                    continue
                if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6):
                    yield from self._of_ip(packet)
        except _Broken as error:
            self._ending = str(error)
        except (struct.error, IndexError):
            self._ending = "it has a damaged record, and what follows is not read"
        for key in list(self._fragments):
            yield from self._release(key)

    def _read(self, size: int, may_end: bool = False) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD:
            raise _Broken("it has a damaged record, and what follows is not read")
        if len(data := self._stream.read(size)) < size and (data or not may_end):
            raise _Broken("it ends in the middle of a packet")
        return data

    def _records(self, magic: bytes) -> Iterator[tuple[int, bytes, int]]:
        """Of pcap: each packet's link type, its bytes, and its size on the wire."""
        order = _order(magic, _PCAP)
        header_size = _PCAP[struct.unpack(f"{order}I", magic)[0]]
        link = struct.unpack(f"{order}16xI", self._read(20))[0] & 0xFFFF
        while header := self._read(header_size, may_end=True):
            kept, size = struct.unpack_from(f"{order}8xII", header)
            yield link, self._read(kept), size

    def _blocks(self) -> Iterator[tuple[int, bytes, int]]:
        """The same of pcapng, whose every section has a byte order and interfaces of its own."""
        start, order, links = _SECTION + self._read(8), None, list[int]()
        while start:
            if start.startswith(_SECTION):
                order, links = _order(start[8:], {_BYTE_ORDER}), []
            kind, length = struct.unpack_from(f"{order}II", start)
            body = (start[8:] + self._read(length - len(start)))[:-4]
            if kind == _INTERFACE:
                links += struct.unpack_from(f"{order}H", body)
            elif kind == _SIMPLE_PACKET:
                (size,) = struct.unpack_from(f"{order}I", body)
                yield links[0], body[4 : 4 + size], size
            elif kind in (_PACKET, _OLD_PACKET):
                interface, kept, size = struct.unpack_from(f"{order}{'I8x' if kind == _PACKET else 'H10x'}II", body)
                yield links[interface], body[20 : 20 + kept], size
            start = self._read(12, may_end=True)

    def _of_ip(self, packet: Any) -> Iterator[Segment]:
        protocol = getattr(packet, "p", 0)
        if protocol not in (dpkt.ip.IP_PROTO_TCP, dpkt.ip.IP_PROTO_UDP):
            return
        if isinstance(packet, dpkt.ip.IP):
            number, offset, has_more = packet.id, packet.offset, packet.mf
        elif (header := packet.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT)) is not None:
            number, offset, has_more = header.id, header.frag_off, header.m_flag
        else:
            number = offset = has_more = 0
        if not (offset or has_more):
            yield from _of_transport(packet.src, packet.dst, protocol, packet.data)
            return
        key = packet.src, packet.dst, protocol, number
        datagram = self._fragments.setdefault(key, _Fragmented())
        datagram.add(8 * offset, bytes(packet.data), is_last=not has_more)
        if datagram.is_whole or len(self._fragments) > _MOST_FRAGMENTED:
            yield from self._release(key if datagram.is_whole else next(iter(self._fragments)))

    def _release(self, key: _Datagram) -> Iterator[Segment]:
        host, to_host, protocol, _ = key
        return _of_transport(host, to_host, protocol, self._fragments.pop(key).head)


class _Fragmented:
    def __init__(self) -> None:
        self.head = b""  # up to the first byte that is missing
        self._later, self._size = dict[int, bytes](), -1

    @property
    def is_whole(self) -> bool:
        return 0 <= self._size <= len(self.head)

    def add(self, offset: int, data: bytes, is_last: bool) -> None:
        self._later[offset] = data
        self._size = offset + len(data) if is_last else self._size
        while self._later and (first := min(self._later)) <= len(self.head):
            self.head += self._later.pop(first)[len(self.head) - first :]


def _of_transport(host: bytes, to_host: bytes, protocol: int, packet: Any) -> Iterator[Segment]:
    is_tcp = protocol == dpkt.ip.IP_PROTO_TCP
    if isinstance(packet, bytes):
        try:
            packet = (dpkt.tcp.TCP if is_tcp else dpkt.udp.UDP)(packet)
        except dpkt.UnpackError:
            return
    flow = Flow("TCP" if is_tcp else "UDP", host, packet.sport, to_host, packet.dport)
    if not is_tcp:
        yield Segment(flow, packet.data)
    elif not packet.flags & dpkt.tcp.TH_RST:
        opens = bool(packet.flags & dpkt.tcp.TH_SYN)
        yield Segment(flow, packet.data, packet.seq + opens, opens)
