"""Frames as the messages that arrive: lost, late, repeated, flagged, and stamped a little off."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

import msgspec
import numpy as np

from streamid.arrays import Real
from streamid.formats.messages import Message
from streamid_sim.feed import Block

Timed = tuple[float, bytes]  # when a message is due, in the data's own time, and the message

_DATA_ERROR = 0x8000
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """`loss`, `late`, `duplicates` and `flagged` are shares of all messages."""

    concentrated: bool = False  # one message a frame, not one for each μPMU
    loss: float = 0
    late: float = 0
    late_by: float = 1  # seconds, at most
    duplicates: float = 0
    flagged: float = 0  # wrong values, which STAT marks as such
    jitter: float = 0  # seconds, at most


def channel_names(buses: Sequence[str]) -> list[str]:
    return [f"{bus}.{kind}" for bus in buses for kind in "vi"]


def polar(block: Block) -> Real:
    """Magnitudes and degrees of shape (time, channel, 2), to the digits that are sent."""
    z = np.stack([block.v, block.i], axis=2).reshape(len(block.t), -1)
    return np.round(np.stack([np.abs(z), np.angle(z, deg=True)], axis=2), 7)


def messages(blocks: Iterable[Block], buses: Sequence[str], delivery: Delivery, seed: int) -> Iterator[list[Timed]]:
    """Batches of messages in order of arrival."""
    rng, names = np.random.default_rng([seed, 3]), channel_names(buses)
    devices = [slice(None)] if delivery.concentrated else [slice(k, k + 2) for k in range(0, len(names), 2)]
    waiting: list[Timed] = []
    for block in blocks:
        shape = len(block.t), len(devices)
        lost, late, repeated, flagged = (
            rng.random(shape) < share for share in (delivery.loss, delivery.late, delivery.duplicates, delivery.flagged)
        )
        stamps = np.round(block.t[:, None] + delivery.jitter * rng.uniform(-1, 1, shape), 6).tolist()
        due = (block.t[:, None] + late * rng.uniform(0, delivery.late_by, shape)).tolist()
        values = polar(block)
        values[..., 0] *= np.repeat(np.where(flagged, 1.05, 1), len(names) // len(devices), axis=1)
        silent = np.isnan(values[..., 0])
        lost |= silent.reshape(*shape, -1).all(axis=2)
        rows, stats, copies = values.tolist(), (flagged * _DATA_ERROR).tolist(), (~lost * (1 + repeated)).tolist()
        for k, row in enumerate(rows):
            for d, device in enumerate(devices):
                phasors = dict(zip(names[device], row[device], strict=True))
                if delivery.concentrated and silent[k].any():
                    phasors = {name: value for name, value in phasors.items() if not math.isnan(value[0])}
                waiting += [(due[k][d], _encode(Message(stamps[k][d], phasors, stats[k][d])))] * copies[k][d]
        waiting.sort(key=itemgetter(0))
        end = float(block.t[-1])
        yield [message for message in waiting if message[0] <= end]
        waiting = [message for message in waiting if message[0] > end]
    yield waiting
