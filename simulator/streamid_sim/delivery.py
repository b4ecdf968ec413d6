"""Frames as the messages that arrive: lost, late, repeated, flagged, and stamped a little off."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np

from streamid.arrays import Index, Real
from streamid.formats.messages import Message
from streamid_sim.feed import Block

Timed = tuple[float, bytes]  # when a message is due, in the data's own time, and the message
# From the device's number, the time, the channels' names, their magnitudes and degrees (NaN if silent), and STAT
Encode = Callable[[int, float, Sequence[str], list[list[float]], int], bytes]

_DATA_ERROR = 0x8000
_encode = msgspec.json.Encoder().encode


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """`loss`, `late`, `duplicates` and `flagged` are shares of all messages."""

    concentrated: bool = False  # one message a frame, not one for each μPMU
    three_phase: bool = False
    loss: float = 0
    late: float = 0
    late_by: float = 1  # seconds, at most
    duplicates: float = 0
    flagged: float = 0  # wrong values, which STAT marks as such
    jitter: float = 0  # seconds, at most


def channel_names(nodes: Sequence[str], three_phase: bool = False) -> list[str]:
    parts = (node.rpartition(".")[::2] if three_phase else (node, "") for node in nodes)
    return [f"{bus}.{kind}{phase}" for bus, phase in parts for kind in "vi"]


def device_of(names: Sequence[str], concentrated: bool) -> Index:
    """For each channel, the number of the device that sends it."""
    buses = ["" if concentrated else name.rpartition(".")[0] for name in names]
    return np.cumsum([0, *(this != last for last, this in pairwise(buses))])


def polar(block: Block) -> Real:
    """Magnitudes and degrees of shape (time, channel, 2), to the digits that are sent."""
    z = np.stack([block.v, block.i], axis=2).reshape(len(block.t), -1)
    return np.round(np.stack([np.abs(z), np.angle(z, deg=True)], axis=2), 7)


def messages(blocks: Iterable[Block], buses: Sequence[str], delivery: Delivery, seed: int) -> Iterator[list[Timed]]:
    """Batches of JSON messages in order of arrival."""
    return deliver(blocks, buses, delivery, seed, _as_json)


def _as_json(_: int, t: float, names: Sequence[str], values: list[Any], stat: int) -> bytes:
    phasors = {name: value for name, value in zip(names, values, strict=True) if not math.isnan(value[0])}
    return _encode(Message(t, phasors, stat))


def deliver(
    blocks: Iterable[Block], buses: Sequence[str], delivery: Delivery, seed: int, encode: Encode
) -> Iterator[list[Timed]]:
    """Batches of messages in order of arrival."""
    rng, names = np.random.default_rng([seed, 3]), channel_names(buses, delivery.three_phase)
    owner = device_of(names, delivery.concentrated)
    firsts = np.searchsorted(owner, np.arange(owner[-1] + 2))
    devices = [slice(*span) for span in pairwise(firsts.tolist())]
    waiting: list[Timed] = []
    for block in blocks:
        shape = len(block.t), len(devices)
        lost, late, repeated, flagged = (
            rng.random(shape) < share for share in (delivery.loss, delivery.late, delivery.duplicates, delivery.flagged)
        )
        stamps = np.round(block.t[:, None] + delivery.jitter * rng.uniform(-1, 1, shape), 6).tolist()
        due = (block.t[:, None] + late * rng.uniform(0, delivery.late_by, shape)).tolist()
        values = polar(block)
        values[..., 0] *= np.where(flagged, 1.05, 1)[:, owner]
        silent = np.isnan(values[..., 0])
        lost |= np.logical_and.reduceat(silent, firsts[:-1], axis=1)
        rows, stats, copies = values.tolist(), (flagged * _DATA_ERROR).tolist(), (~lost * (1 + repeated)).tolist()
        for k, row in enumerate(rows):
            for d, device in enumerate(devices):
                message = encode(d, stamps[k][d], names[device], row[device], stats[k][d])
                waiting += [(due[k][d], message)] * copies[k][d]
        waiting.sort(key=itemgetter(0))
        end = float(block.t[-1])
        yield [message for message in waiting if message[0] <= end]
        waiting = [message for message in waiting if message[0] > end]
    yield waiting
