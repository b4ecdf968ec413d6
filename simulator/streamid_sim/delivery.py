"""Frames as the messages that arrive: lost, late, repeated, flagged, and stamped a little off."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise, repeat
from operator import itemgetter

import msgspec
import numpy as np

from streamid.arrays import Index, Real
from streamid.formats.messages import Message
from streamid_sim.feed import Block

Timed = tuple[float, bytes]  # when a message is due, in the data's own time, and the message
# One device's messages. From its number, its channels' names, and for each instant the time, STAT, and the magnitudes
# and degrees, which are NaN where a channel is silent.
Encode = Callable[[int, Sequence[str], Real, Index, Real], list[bytes]]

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


def _as_json(_: int, names: Sequence[str], times: Real, stats: Index, values: Real) -> list[bytes]:
    rows = [dict(zip(names, row, strict=True)) for row in values.tolist()]
    for k, channel in np.argwhere(np.isnan(values[..., 0])).tolist():
        del rows[k][names[channel]]
    return list(map(_encode, map(Message, times.tolist(), rows, stats.tolist())))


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
        stamps = np.round(block.t[:, None] + delivery.jitter * rng.uniform(-1, 1, shape), 6)
        due = block.t[:, None] + late * rng.uniform(0, delivery.late_by, shape)
        values = polar(block)
        values[..., 0] *= np.where(flagged, 1.05, 1)[:, owner]
        silent = np.isnan(values[..., 0])
        lost |= np.logical_and.reduceat(silent, firsts[:-1], axis=1)
        stats, copies = flagged * _DATA_ERROR, ~lost * (1 + repeated)
        sent = [encode(d, names[own], stamps[:, d], stats[:, d], values[:, own]) for d, own in enumerate(devices)]
        timed = zip(due.ravel().tolist(), chain.from_iterable(zip(*sent, strict=True)), strict=True)
        waiting += chain.from_iterable(map(repeat, timed, copies.ravel().tolist()))
        waiting.sort(key=itemgetter(0))
        end = float(block.t[-1])
        yield [message for message in waiting if message[0] <= end]
        waiting = [message for message in waiting if message[0] > end]
    yield waiting
