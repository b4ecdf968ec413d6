"""The pipeline on arrays."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from streamid.config import FeederConfig, parse_section
from streamid.durations import Duration
from streamid.errors import StreamidError
from streamid.formats.drops import Drop
from streamid.formats.frames import LARGEST_MAGNITUDE, Frames
from streamid.formats.result import Result
from streamid.reporting.report import report
from streamid.tracking.feeder import Feeder

_START = 1_767_225_600  # the time given to the first row when the caller has none
_BLOCK_ROWS = 4096


def identify(
    v: ArrayLike, i: ArrayLike, *, t: ArrayLike | None = None, buses: Sequence[str] | None = None, **options: object
) -> Result:
    """Estimate Y from phasors, as the daemon would.

    Args:
        v: Complex voltages to neutral in volts, of shape (time, bus). NaN marks a missing value.
        i: Complex currents into the grid in amperes, of the same shape.
        t: Each row's time in Unix seconds, if the rows are frames to be averaged. Without it each row is one
            tuple, and the first is dated 2026-01-01.
        buses: The columns' names; b0, b1 and so on by default. With `phases="abc"` each bus has a column for
            each of its phases.
        options: Any key of a feeder's configuration, such as `window="10s"` or `half_life="7d"`.

    Raises:
        StreamidError: The shapes or the options are wrong. Poor data raises nothing: see the result's status.
    """
    voltages, currents = np.asarray(v, complex), np.asarray(i, complex)
    if voltages.ndim != 2 or voltages.shape != currents.shape:
        raise StreamidError(f"expected v and i of one shape (time, bus), got {voltages.shape} and {currents.shape}")
    rows, columns = voltages.shape
    names = (
        [f"b{k}" for k in range(columns // (3 if options.get("phases") == "abc" else 1))]
        if buses is None
        else list(buses)
    )
    config = parse_section(FeederConfig, {"buses": names, **options})
    if len(config.nodes) != columns:
        raise StreamidError(f"buses: these have {len(config.nodes)} nodes, but v and i have {columns} columns")
    times = _default_times(rows, config.window) if t is None else np.asarray(t, float)
    if times.shape != (rows,):
        raise StreamidError(f"t: expected {rows} times, one for each row, got the shape {times.shape}")

    feeder = Feeder("feeder", config)
    places = np.array([feeder.sources.position.get(name, -1) for name in config.channel_names], np.int32)
    with threadpool_limits(1):
        for first in range(0, rows, _BLOCK_ROWS):
            block = slice(first, first + _BLOCK_ROWS)
            frames = Frames.from_rows(times[block], np.hstack([currents[block], voltages[block]]))
            usable = np.abs(frames.value) <= LARGEST_MAGNITUDE
            feeder.drops.add(Drop.BAD_VALUE, int((~usable).sum()))
            feeder.push(replace(frames, channel=places[frames.channel]).keep(usable & (places[frames.channel] >= 0)))
        feeder.flush()
        return report(feeder.view())


def _default_times(rows: int, window: Duration) -> np.ndarray:
    return (_START // window + np.arange(rows)) * window
