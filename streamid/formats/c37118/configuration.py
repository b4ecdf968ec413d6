"""CFG-2 and CFG-3: what a stream's data frames hold."""

import struct
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from streamid.formats.c37118.frames import Frame, Kind

POLAR, FLOAT_PHASORS, FLOAT_ANALOGS, FLOAT_FREQUENCY = 1, 2, 4, 8
_LARGEST_BODY = 65_000


@dataclass(frozen=True)
class Channel:
    name: str
    is_current: bool
    scale: float = 1.0  # volts or amperes for each unit that is sent
    offset: float = 0.0  # radians to take off the angle


@dataclass(frozen=True)
class Pmu:
    station: str
    idcode: int
    format: int
    phasors: tuple[Channel, ...]
    analogs: int = 0
    digitals: int = 0

    @property
    def phasor_size(self) -> int:
        return 8 if self.format & FLOAT_PHASORS else 4

    @property
    def size(self) -> int:
        """The bytes of its part of a data frame: STAT, phasors, frequency, analog values and digital words."""
        frequency, analog = 8 if self.format & FLOAT_FREQUENCY else 4, 4 if self.format & FLOAT_ANALOGS else 2
        return 2 + self.phasor_size * len(self.phasors) + frequency + analog * self.analogs + 2 * self.digitals


@dataclass(frozen=True)
class Configuration:
    time_base: int
    pmus: tuple[Pmu, ...]
    rate: int  # frames a second, or if negative seconds a frame

    @cached_property
    def size(self) -> int:
        return sum(pmu.size for pmu in self.pmus)

    @cached_property
    def names(self) -> list[list[str]]:
        """STATION.PHASOR for each PMU. A name that is used again gets #2, #3 and so on."""
        seen, names = Counter[str](), list[list[str]]()
        for pmu in self.pmus:
            names.append([])
            for channel in pmu.phasors:
                seen[name := f"{pmu.station}.{channel.name}"] += 1
                names[-1].append(name if seen[name] == 1 else f"{name}#{seen[name]}")
        return names

    @property
    def kinds(self) -> dict[str, str]:
        """For each name, "v" or "i"."""
        return {
            name: "i" if channel.is_current else "v"
            for pmu, names in zip(self.pmus, self.names, strict=True)
            for name, channel in zip(names, pmu.phasors, strict=True)
        }


class _Reader:
    def __init__(self, body: bytes, third: bool) -> None:
        self._body, self._at, self._third = body, 0, third

    def take(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f">{layout}", self._body, self._at)
        self._at += struct.calcsize(f">{layout}")
        return values

    def name(self) -> str:
        text = self.take(f"{self.take('B')[0] if self._third else 16}s")[0].partition(b"\0")[0].decode(errors="replace")
        return "".join(letter if letter.isprintable() else " " for letter in text).strip()


def parse(body: bytes, third: bool) -> Configuration:
    """A CFG-2 body, or the joined fragments of a CFG-3 without their CONT_IDX. Raises ValueError."""
    reader, pmus = _Reader(body, third), []
    try:
        time_base, count = reader.take("IH")
        for _ in range(count):
            station = reader.name()
            idcode, flags, phasors, analogs, digitals = reader.take("H16xHHHH" if third else "HHHHH")
            names = [reader.name() for _ in range(phasors + analogs + 16 * digitals)][:phasors]
            floating = bool(flags & FLOAT_PHASORS)
            if third:  # Its scale holds for floats too. A device that leaves it at 0 has scaled them itself.
                units = [reader.take("2xBxff") for _ in names]
                channels = (
                    Channel(name, bool(kind & 8), scale or float(floating), offset)
                    for name, (kind, scale, offset) in zip(names, units, strict=True)
                )
            else:
                units = [reader.take("I") for _ in names]
                channels = (
                    Channel(name, unit >> 24 == 1, 1.0 if floating else (unit & 0xFFFFFF) / 1e5)
                    for name, (unit,) in zip(names, units, strict=True)
                )
            pmus.append(Pmu(station, idcode, flags, tuple(channels), analogs, digitals))
            reader.take(f"{8 * analogs + 4 * digitals + 25 if third else 4 * analogs + 4 * digitals + 4}x")
        (rate,) = reader.take("h")
    except struct.error:
        raise ValueError("a configuration frame ends too soon") from None
    if not time_base & 0xFFFFFF:
        raise ValueError("a configuration frame has a TIME_BASE of 0")
    if not pmus:
        raise ValueError("a configuration frame has no PMU")
    return Configuration(time_base & 0xFFFFFF, tuple(pmus), rate)


def encode(configuration: Configuration, idcode: int, second: int, third: bool = False) -> bytes:
    """For PMUs without analog or digital values, on a 50 Hz grid. Raises ValueError where CFG-2 is too small."""

    def name(text: str) -> bytes:
        if len(raw := text.encode()) > (255 if third else 16):
            raise ValueError(f"the name {text!r} is too long for a configuration frame")
        return bytes([len(raw)]) + raw if third else raw.ljust(16)

    body = struct.pack(">IH", configuration.time_base, len(configuration.pmus))
    for pmu in configuration.pmus:
        body += name(pmu.station) + struct.pack(
            ">H16xHH4x" if third else ">HHH4x", pmu.idcode, pmu.format, len(pmu.phasors)
        )
        body += b"".join(name(channel.name) for channel in pmu.phasors)
        for channel in pmu.phasors:
            if third:
                body += struct.pack(">2xBxff", 8 * channel.is_current + 1, channel.scale, channel.offset)
            else:
                body += struct.pack(">I", channel.is_current << 24 | round(channel.scale * 1e5))
        body += (struct.pack(">3fc8x", *[float("inf")] * 3, b"M") if third else b"") + struct.pack(">HH", 1, 0)
    body += struct.pack(">h", configuration.rate)
    if not third:
        if len(body) > _LARGEST_BODY:
            raise ValueError("too many PMUs for one configuration frame")
        return Frame(Kind.CFG2, idcode, body, second).encode()
    parts = [body[k : k + _LARGEST_BODY] for k in range(0, len(body), _LARGEST_BODY)]
    marks = [*range(1, len(parts)), 0xFFFF] if len(parts) > 1 else [0]
    return b"".join(
        Frame(Kind.CFG3, idcode, mark.to_bytes(2) + part, second, version=2).encode()
        for mark, part in zip(marks, parts, strict=True)
    )
