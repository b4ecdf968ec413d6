"""Format 3 of the snapshot. These names are stored, and owe nothing to those of the code: convert.py joins the two."""

from typing import Any, Literal

import numpy as np
from msgspec import Struct

from streamid.formats.events import Event, FaultKind

Array = np.ndarray  # stored as its type, its shape, its order and its bytes
_TRIANGLE = "U"  # in place of an order: an upper triangle, by rows
_DTYPES = ("|b1", "<i4", "<i8", "<f8", "<c16")


class Messages(Struct):
    t: Array
    size: Array
    channel: Array
    value: Array


class Window(Struct):
    index: int
    opened: int
    touched: int
    readings: int
    parts: list[Messages]


class Timeline(Struct):
    open: dict[int, Window]
    spans: list[tuple[int, int]]
    last_closed: int | None
    trusted: int | None
    trusted_at: int
    messages: int


class Tally(Struct):
    completeness: Array
    t_end: float | None
    windows: int
    unusable_windows: int
    windows_without_tuple: int
    unbalance: float
    narrow_angles: float = 0.0


class Tuple(Struct):
    t: float
    z: Array
    frames: int
    magnitude: Array
    follows: bool = True


class Moments(Struct):
    mean: Array
    scatter: Array
    steps: Array
    last: Array
    last_weight: float
    tuples: int
    weight: float
    count: float
    count_squared: float
    last_t: float | None = None
    spacing: float = np.inf
    skipped: float = 0.0
    activity: float = 0.0
    even_count: float = 0.0
    even_steps: Array | None = None


class Unmetered(Struct):
    upstream_nodes: Array
    coupling_outputs: Array
    coupling_inputs: Array
    couplings: Array


class Model(Struct):
    driven_nodes: Array
    log_gains: Array
    vertex_phases: Array
    vertex_base: Array
    shunts: Array
    ends: Array
    impedances: Array
    ratios: Array
    closed: Array
    unmetered: Unmetered | None = None


class Fit(Struct):
    """What a baseline and a memory have in common."""

    model: Model
    doubtful: Array
    level_covariance: Array
    change_covariance: Array
    noise_tuples: float
    rms: Array
    excitation: Array


class Baseline(Struct):
    fit: Fit
    variance: Array
    mean: Array
    frames: float


class Memory(Struct):
    fit: Fit
    covariance: Array
    idle: Array
    swing: float
    mean_offset: tuple[float, float]
    count: float
    missed_junction_variance: Array


class Epoch(Struct):
    moments: Moments
    next_fit: int
    t_start: float | None
    unscreened: list[Tuple]
    baseline: Baseline | None
    memory: Memory | None
    memory_tuples: int
    memory_t_start: float | None
    outliers: int
    recent_moments: Moments | None = None


class Fault(Struct):
    kind: FaultKind
    since: float
    corrected: bool


class Channels(Struct):
    corrections: Array
    missed_windows: Array
    missed_frames: Array
    faults: dict[int, Fault]


class Events(Struct):
    recent: list[Event]
    unread: list[Event]
    counts: dict[str, int]
    now: float


class State(Struct):
    name: Literal["learning", "monitoring", "suspecting", "relearning"]
    reference: Tuple | None = None  # the last good tuple
    tuples: list[Tuple] = []
    causes: list[str] = []
    since: float = 0
    count: int = 0
    has_failed: bool = False


class Snapshot(Struct):
    identity: dict[str, str]
    drops: dict[str, int]
    timeline: Timeline
    tally: Tally
    events: Events
    channels: Channels
    epoch: Epoch
    state: State
    error_history: list[tuple[float, float]]
    revision: int
    capacitor_steps: Array
    rival: Epoch | None = None
    regulators: list[tuple[str, str]] = []  # that the fits were made with
    true_phases: Array | None = None  # of each configured node,
    true_phases_since: Array | None = None  # and when that was found
    configuration_frames: list[bytes] = []  # of C37.118, with the data frames that wait for one: see ValueDecoder


def encode(value: object) -> object:
    if isinstance(value, np.ndarray):
        order: Any = "F" if np.isfortran(value) else "C"
        if order == "F" and value.shape == (len(value),) * 2 and not np.tril(value, -1).any():
            return value.dtype.str, value.shape, _TRIANGLE, value[np.triu_indices(len(value))].tobytes()
        return value.dtype.str, value.shape, order, value.tobytes(order)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, float):
        return float(value)
    raise NotImplementedError(type(value))


def decode(_: Any, value: Any) -> Array:
    dtype, shape, order, raw = value
    entries = np.frombuffer(raw, _DTYPES[_DTYPES.index(dtype)])
    if order != _TRIANGLE:
        return entries.reshape(shape, order=order).copy(order=order)
    matrix = np.zeros(shape, entries.dtype, order="F")
    matrix[np.triu_indices(len(matrix))] = entries
    return matrix
