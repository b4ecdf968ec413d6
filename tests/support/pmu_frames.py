"""Small frames of IEEE C37.118.2, of two PMUs with one phasor each."""

import math
import struct

from streamid.formats.c37118.configuration import FLOAT_PHASORS, POLAR, Channel, Configuration, Pmu, encode
from streamid.formats.c37118.frames import Frame, Kind
from support.feeds import START

SIZE, RADIANS = 7300, 0.5
CHANGE = 0x0400
NUMBERS = {
    0: struct.pack(">hh", round(2 * SIZE * math.cos(RADIANS)), round(2 * SIZE * math.sin(RADIANS))),
    POLAR: struct.pack(">Hh", 2 * SIZE, 5000),
    FLOAT_PHASORS: struct.pack(">ff", SIZE * math.cos(RADIANS), SIZE * math.sin(RADIANS)),
    FLOAT_PHASORS | POLAR: struct.pack(">ff", SIZE, RADIANS),
}


def configuration(form=POLAR, third=False, scale=0.5, stations=("North", "South"), offset=0, idcode=9):
    pmus = tuple(Pmu(name, 7, form, (Channel("V1", False, scale, offset),)) for name in stations)
    return encode(Configuration(0xFFFFFF, pmus, 50), idcode, START, third)


def data(*blocks, stat=0, quality=0, idcode=9, second=0):
    body = b"".join(stat.to_bytes(2) + block + bytes(4) for block in blocks or [NUMBERS[POLAR]] * 2)
    return Frame(Kind.DATA, idcode, body, START + second, 0xFFFFFF // 5, quality).encode()


def rescaled(**fields):
    """The phasors of `data()`, for a configuration with a scale of 1."""
    return data(*[struct.pack(">Hh", SIZE, 5000)] * 2, **fields)
