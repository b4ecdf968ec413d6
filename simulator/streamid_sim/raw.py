"""A feed as frames of IEEE C37.118.2, with one PMU for each bus."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby

import numpy as np

from streamid.arrays import Index, Real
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
from streamid.formats.c37118.frames import ENVELOPE_SIZE, Frame, Kind, Splitter, idcode_of
from streamid.formats.c37118.repeater import Repeater
from streamid_sim.delivery import Delivery, Timed, channel_names, deliver, polar
from streamid_sim.feed import Block

IDCODE = 1
_FIRST_PMU_IDCODE = 100
_TIME_BASE = 1_000_000
_FREQUENCY = np.array([50, 0], ">f4").view(np.uint8)  # and its rate of change


class Concentrator:
    """One stream, with the PMUs of these nodes."""

    def __init__(self, nodes: Sequence[str], three_phase: bool, rate: float, idcode: int = IDCODE) -> None:
        names = (name.rpartition(".")[::2] for name in channel_names(nodes, three_phase))
        first = max(idcode, _FIRST_PMU_IDCODE)
        pmus = [
            Pmu(
                bus,
                first + k,
                POLAR | FLOAT_PHASORS | FLOAT_FREQUENCY,
                tuple(Channel(name, name[0] == "i") for _, name in own),
            )
            for k, (bus, own) in enumerate(groupby(names, key=lambda name: name[0]))
        ]
        self.idcode = idcode
        self.configuration = Configuration(_TIME_BASE, tuple(pmus), round(rate if rate >= 1 else -1 / rate))
        if ENVELOPE_SIZE + self.configuration.size > 0xFFFF:
            raise StreamidError(f"C37.118: {len(pmus):,} PMUs do not fit into one data frame")

    def describe(self, second: int, third: bool = False) -> bytes:
        try:
            return encode(self.configuration, self.idcode, second, third)
        except ValueError as error:
            raise StreamidError(f"C37.118: {error}") from None

    def introduction(self) -> tuple[bytes, ...]:
        """The frames of CFG-2, or of CFG-3 where the names or the number of PMUs need it."""
        try:
            return (self.describe(0),)
        except StreamidError:
            return tuple(Splitter().split(self.describe(0, third=True)))

    def data_frames(self, times: Real, stats: Index, values: Real) -> list[bytes]:
        """One for each time, from magnitudes and degrees of shape (time, channel, 2)."""
        numbers = (values * (1, np.pi / 180)).astype(">f4").reshape(len(times), 2 * values.shape[1]).view(np.uint8)
        stat, frequency = stats.astype(">u2")[:, None].view(np.uint8), np.tile(_FREQUENCY, (len(times), 1))
        ends = np.cumsum([pmu.phasor_size * len(pmu.phasors) for pmu in self.configuration.pmus])
        bodies = np.hstack([part for own in np.split(numbers, ends[:-1], axis=1) for part in (stat, own, frequency)])
        return [
            Frame(Kind.DATA, self.idcode, body.tobytes(), *divmod(round(t * _TIME_BASE), _TIME_BASE)).encode()
            for t, body in zip(times.tolist(), bodies, strict=True)
        ]

    def frames(self, blocks: Iterable[Block]) -> Iterator[list[Timed]]:
        for block in blocks:
            frames = self.data_frames(block.t, np.zeros(len(block.t), int), polar(block))
            yield list(zip(block.t.tolist(), frames, strict=True))


def values(
    blocks: Iterable[Block], nodes: Sequence[str], delivery: Delivery, seed: int, rate: float
) -> Iterator[list[Timed]]:
    """Batches of Kafka values, one frame each: of one concentrator, or of a stream for each μPMU."""
    if delivery.concentrated:
        devices = [Concentrator(nodes, delivery.three_phase, rate)]
    else:
        buses = groupby(nodes, lambda node: node.rpartition(".")[0] if delivery.three_phase else node)
        devices = [
            Concentrator(list(own), delivery.three_phase, rate, _FIRST_PMU_IDCODE + k)
            for k, (_, own) in enumerate(buses)
        ]
    configurations, repeater = {device.idcode: device.introduction() for device in devices}, Repeater()

    def as_frames(device: int, _: Sequence[str], times: Real, stats: Index, numbers: Real) -> list[bytes]:
        return devices[device].data_frames(times, stats, numbers)

    for batch in deliver(blocks, nodes, delivery, seed, as_frames):
        yield [
            (due, value)
            for due, frame in batch
            for value in repeater.values(idcode_of(frame), configurations[idcode_of(frame)], frame)
        ]
