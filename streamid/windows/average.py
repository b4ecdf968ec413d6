"""One window's messages to one tuple.

I = YV survives any weighting of frames that is the same for every channel, and no other. So a frame is turned as a
whole, and is either used whole or left out. Only where that would leave few frames are short gaps filled in.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from streamid.arrays import Complex, Index, Mask, Real
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames
from streamid.windows.bridge import bridge
from streamid.windows.mapping import ChannelMap

_HEARD = 0.3  # a channel in fewer of the frames is silent
_ENOUGH_COMPLETE = 0.4  # with fewer complete frames, short gaps are bridged
_SPIKE_STEPS = 8  # times the usual step from frame to frame: 13 standard deviations of white noise
_VOLTAGE_BAND = 0.2  # around the window's median
_NO_CHANNELS: Index = np.zeros(0, int)


@dataclass(frozen=True)
class Average:
    """A window's tuple Z = (I, V), with NaN for the channels that were missing from most of it."""

    z: Complex
    frames: int  # that went into `z`; 0 if there is no tuple
    magnitude: Real  # of the last frame's readings, by which a frozen channel is known
    completeness: Real  # the share of the window's frames that each channel sent
    unbalance: float = 0.0


def averages(
    windows: Iterable[Sequence[Frames]], mapping: ChannelMap, jitter: float, drops: Drops
) -> Iterator[Average]:
    """The `average` of each window, given as its parts.

    In a feed that is already averaged each window is one frame, and taking many at once saves a tenth of `identify`.
    """
    for channels, run in groupby(windows, _channels_of_only_message):
        joined = map(Frames.join, run)
        if channels is None:
            yield from (average(frames, mapping, jitter, drops) for frames in joined)
        else:
            yield from _single_frames(list(joined), mapping, jitter, drops)


def _channels_of_only_message(parts: Sequence[Frames]) -> bytes | None:
    return parts[0].channel.tobytes() if len(parts) == len(parts[0]) == 1 else None


def _single_frames(windows: list[Frames], mapping: ChannelMap, jitter: float, drops: Drops) -> Iterator[Average]:
    """Of windows with one message each, of the same channels. `average` deals with a repeated or missing one."""
    channel = windows[0].channel
    raw = np.full((len(windows), mapping.width(int(channel.max()))), np.nan, complex)
    raw[:, channel] = [frames.value for frames in windows]
    if len(set(channel.tolist())) < len(channel) or np.isnan(grid := mapping.apply(raw)).any():
        return (average(frames, mapping, jitter, drops) for frames in windows)
    return (
        Average(z.copy(), 1, magnitude.copy(), np.ones(len(z)), mapping.unbalance(frame))
        for z, magnitude, frame in zip(_turn(grid, mapping.reference), np.abs(grid), raw, strict=True)
    )


def average(frames: Frames, mapping: ChannelMap, jitter: float, drops: Drops) -> Average:
    raw = _align(frames, mapping.width(int(frames.channel.max())), jitter, drops)
    grid, channels = mapping.apply(raw), len(mapping.choices)
    if np.count_nonzero(np.isnan(grid)):
        grid, completeness, silent = _complete_frames(grid, drops)
    else:
        completeness, silent = np.ones(channels), _NO_CHANNELS
    turned = _turn(grid, mapping.reference)
    if len(turned) >= 5 and (outlier := _outliers(turned)).any():
        drops.add(Drop.OUTLIER, int(outlier.sum()))
        turned = turned[~outlier]
    if not len(turned):
        return Average(np.full(channels, np.nan, complex), 0, np.zeros(channels), completeness)
    z = np.add.reduce(turned) / len(turned)
    z[silent] = np.nan
    return Average(z, len(turned), np.abs(grid[-1]), completeness, mapping.unbalance(raw[len(raw) // 2]))


def _complete_frames(grid: Complex, drops: Drops) -> tuple[Complex, Real, Index]:
    """The frames that have every channel but the silent ones, which are 0; each channel's completeness; the silent."""
    present, seen = ~np.isnan(grid), len(grid)
    count = present.sum(axis=1)
    is_frame = 2 * count >= count.max()  # A stamp that few channels share is no frame.
    grid, present = grid[is_frame], present[is_frame]
    completeness = present.mean(axis=0)
    heard = completeness >= _HEARD
    complete = present[:, heard].all(axis=1)
    if complete.mean() < _ENOUGH_COMPLETE and heard[len(heard) // 2 :].any():
        grid = bridge(grid)
        complete = ~np.isnan(grid[:, heard]).any(axis=1)
    grid = np.where(heard, grid[complete], 0)
    drops.add(Drop.INCOMPLETE, seen - len(grid) * bool(heard.all()))
    return grid, completeness, np.flatnonzero(~heard)


def _align(frames: Frames, channels: int, jitter: float, drops: Drops) -> Complex:
    """A (frame, channel) array with NaN for what is missing. Stamps within ± `jitter` of one instant are one frame."""
    order = np.argsort(frames.t, kind="stable")
    row = np.zeros(len(frames), np.int64)
    row[order[1:]] = np.cumsum(np.diff(frames.t[order]) > 2 * jitter + 1e-6)
    cell, count = np.repeat(row * channels, frames.size) + frames.channel, int(row.max()) + 1
    grid = np.full(count * channels, np.nan, complex)
    grid[cell] = frames.value
    if repeats := len(cell) - len(grid) + int(np.count_nonzero(np.isnan(grid))):
        disputed = np.unique(cell[grid[cell] != frames.value])
        grid[disputed] = np.nan
        conflicts = int(np.isnan(grid[cell]).sum())
        drops.add(Drop.CONFLICT, conflicts)
        drops.add(Drop.DUPLICATE, repeats - conflicts + len(disputed))
    return grid.reshape(count, channels)


def _turn(grid: Complex, weights: Real) -> Complex:
    """Turn each frame so that the sum of one phase's voltages is real, which stops the spin of an off-nominal grid."""
    reference = np.add.reduce(grid[:, len(weights) :] * weights, axis=1, keepdims=True)
    return grid * np.exp(-1j * np.arctan2(reference.imag, reference.real))


def _outliers(turned: Complex) -> Mask:
    """Frames with a spike of one or two frames in any channel, or with a voltage far from its usual size."""
    sample = slice(None, None, max(1, len(turned) // 256))
    size = np.median(np.abs(turned[sample]), axis=0)
    step = np.median(np.abs(turned[1:][sample] - turned[:-1][sample]), axis=0)
    voltages = slice(turned.shape[1] // 2, None)
    band = _VOLTAGE_BAND * size[voltages] + _SPIKE_STEPS * step[voltages]
    distance = np.abs(turned[:, voltages])
    distance -= size[voltages]
    return _spikes(turned, _SPIKE_STEPS * step + 1e-6 * size) | (np.abs(distance, out=distance) > band).any(axis=1)


def _spikes(turned: Complex, limit: Real) -> Mask:
    """Frames in which a channel is further than its `limit` from the median of the five frames around.

    The real and imaginary parts of that median lie within those of the middle three frames. So only a frame beside a
    step of more than limit / √2 in one of the parts can be a spike, and the median is taken for those alone.
    """
    parts, last = turned.view(float), len(turned) - 1
    steps = np.diff(parts, axis=0)
    steep = (np.abs(steps, out=steps) > np.repeat(0.7 * limit, 2)).any(axis=1)
    spike = np.append(steep, False)
    spike[1:] |= steep
    if len(rows := np.flatnonzero(spike)):
        a, b, c, d, e = (parts[last - np.abs(last - np.abs(rows + k))] for k in range(-2, 3))  # mirrored at the ends
        low, high = np.maximum(np.minimum(a, b), np.minimum(d, e)), np.minimum(np.maximum(a, b), np.maximum(d, e))
        median = np.clip(c, np.minimum(low, high), np.maximum(low, high))
        spike[rows] = (np.abs((c - median).view(complex)) > limit).any(axis=1)
    return spike
