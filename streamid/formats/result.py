"""The result document. docs/messages.md describes every key."""

import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from streamid.arrays import Complex
from streamid.errors import StreamidError, quoted
from streamid.formats.events import Event, FaultKind

SCHEMA = 1
Status = Literal["collecting", "unreliable", "ok"]
MeterKind = Literal["injection", "through", "voltage"]
SectionKind = Literal["line", "transformer", "switch", "regulator"]
STATUSES: tuple[Status, ...] = ("collecting", "unreliable", "ok")


@dataclass(frozen=True)
class Estimate:
    """One method's Y in siemens, and its expected relative Frobenius error where the method can state one."""

    y: Complex
    rel_error: float | None = None


class Branch(msgspec.Struct, frozen=True, rename={"from_bus": "from", "to_bus": "to"}):
    """A series impedance and its standard deviations. In three phases each is a matrix over `phases`.

    A transformer's impedance is that seen from its low-voltage side, and `ratio` is its high over its low voltage.
    """

    from_bus: str
    to_bus: str
    r_ohm: float | list[list[float]]
    x_ohm: float | list[list[float]]
    r_sd: float | list[list[float]]
    x_sd: float | list[list[float]]
    doubtful: bool  # the data barely show it, or another line could take its place
    phases: str | None = None
    ratio: float | None = None
    ratio_sd: float | None = None
    shift_deg: float | None = None  # by which the low-voltage side lags
    smallest_change: float | None = None  # of the impedance, as a share, that would show at the latest load


class Section(Branch, frozen=True):
    """A physical line, transformer, switch or regulator. An end that is not a configured bus is a hidden junction.

    A regulator leads from its input to its output, and its `ratio` is the mean of its `ratios`.
    """

    kind: SectionKind = "line"
    ratios: dict[str, float] | None = None  # a regulator's output over its input in the newest window, by phase
    r1_ohm: float | None = None  # With two or three phases: the mean self less the mean mutual impedance, which is
    x1_ohm: float | None = None  # that of the positive sequence. It is known without a neutral current too.
    r1_sd: float | None = None
    x1_sd: float | None = None
    passes_zero_sequence: bool | None = None  # of a three-phase transformer: it does unless a winding is in delta
    partly_unknown: bool = False  # whether no data can tell some of its impedance, as its error bars then say


@dataclass(frozen=True)
class Period:
    """The time over which the impedances are means. With a `half_life` in seconds, its start has faded."""

    start: float
    end: float
    half_life: float | None = None


@dataclass(frozen=True)
class ChannelState:
    """A sensor's health. A reading is the true value times (1 + ratio_error), turned by the phase error."""

    completeness: float
    fault: FaultKind | None
    ratio_error: float | None = None
    ratio_sd: float | None = None
    phase_error_deg: float | None = None
    phase_sd_deg: float | None = None
    noise: float | None = None


@dataclass(frozen=True)
class OperatingPoint:
    """A node's mean voltage to neutral and mean injection for one phase, and its configured level.

    A through meter's injection is that of all that lies between it and the next meters.
    """

    v: float
    p_w: float
    q_var: float
    nominal_kv: float | None = None
    shift_deg: float = 0


@dataclass(frozen=True)
class Shunt:
    """The siemens from a node to earth that draw its shunts' mean current: line charging, and capacitors."""

    g: float
    b: float
    sd: float


@dataclass(frozen=True)
class Difference:
    """Between the estimate and the model on file."""

    kind: Literal["impedance", "open", "closed", "missing", "extra", "tap"]
    buses: tuple[str, str] | None  # the ends of the likeliest candidate
    candidates: list[str]
    sigmas: float
    text: str


@dataclass(frozen=True, kw_only=True)
class Result:
    """What is known of a feeder. Act on `y` only if `status` is "ok"; otherwise `reasons` says why not."""

    feeder: str
    nodes: list[str]
    t_start: float | None = None
    t_end: float | None = None
    windows: int = 0
    status: Status = "collecting"
    reasons: list[str] = field(default_factory=list)
    best: str | None = None
    estimates: dict[str, Estimate] = field(default_factory=dict)
    junctions: list[str] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)
    channels: dict[str, ChannelState] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    operating_point: dict[str, OperatingPoint] = field(default_factory=dict)
    history: list[tuple[float, float]] = field(default_factory=list)  # of the stated error
    differences: list[Difference] | None = None
    health: dict[str, float] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    period: Period | None = None
    source: str | None = None
    meters: dict[str, MeterKind] = field(default_factory=dict)  # by bus: the current that it sees, if any
    unmetered_share: float | None = None  # of the load; None if no meter sees the source's current
    shunts: dict[str, Shunt] = field(default_factory=dict)  # by node; none beside unmetered load
    merged: dict[str, str] = field(
        default_factory=dict
    )  # for a bus at a switch or regulator, the one it counts as in Y
    voltage_level_v: float | None = None  # at the source, line to line
    total_load_w: float | None = None  # the mean that the source supplies, in all phases

    @property
    def has_unmetered_load(self) -> bool:
        return self.source is not None and self.unmetered_share != 0

    @property
    def y(self) -> Complex | None:
        """The best estimate, with rows and columns in the order of `nodes`."""
        return self.estimates[self.best].y if self.best else None

    # These three import late: their modules build on this one, and pandas and pandapower are optional.

    @staticmethod
    def read(path: str | PathLike[str]) -> "Result":
        """From a file that `streamid identify` or the daemon wrote. Raises StreamidError for any other."""
        from streamid.formats.result_file import load_result

        return load_result(Path(path))

    def to_dataframe(self) -> Any:
        """The sections as a pandas DataFrame. In three phases it has a row for each entry of a matrix."""
        from streamid.planning.table import to_dataframe

        return to_dataframe(self)

    def to_pandapower(self) -> Any:
        """The sections as a pandapower network, with the mean loads."""
        from streamid.planning.export import to_pandapower

        return to_pandapower(self)

    def to_json(self, omit: Collection[str] = ()) -> bytes:
        """The document, without the estimates or the long lists named in `omit`."""
        return msgspec.json.encode(
            {
                "schema": SCHEMA,
                "feeder": self.feeder,
                "nodes": self.nodes,
                "t_start": _time(self.t_start),
                "t_end": _time(self.t_end),
                "period": self.period,
                "windows": self.windows,
                "status": self.status,
                "reasons": self.reasons,
                "best": self.best,
                "estimates": {name: _matrix(each) for name, each in self.estimates.items() if name not in omit},
                "omitted": list(omit),
                "source": self.source,
                "meters": self.meters,
                "unmetered_share": self.unmetered_share,
                "junctions": self.junctions,
                "merged": self.merged,
                "branches": [] if "branches" in omit else self.branches,
                "sections": [] if "sections" in omit else self.sections,
                "shunts": {} if "sections" in omit else self.shunts,
                "channels": {} if "channels" in omit else self.channels,
                "events": self.events,
                "operating_point": self.operating_point,
                "voltage_level_v": self.voltage_level_v,
                "total_load_w": self.total_load_w,
                "history": self.history,
                "differences": self.differences,
                "health": self.health,
                "dropped": self.dropped,
            }
        )


def read_result(document: bytes) -> Result:
    try:
        data = json.loads(document)
        if data["schema"] > SCHEMA:
            raise StreamidError(
                f"it has schema {data['schema']}, and this streamid reads up to {SCHEMA}: upgrade streamid"
            )
        if {"branches", data.get("best")} & set(data.get("omitted", ())):
            raise StreamidError("it was cut down to fit a Kafka record: fetch the whole of it over HTTP")
        estimates = {
            name: Estimate(read_matrix(each, len(data["nodes"])), each["rel_error"])
            for name, each in data["estimates"].items()
        }
        return replace(msgspec.convert(data | {"estimates": {}}, Result), estimates=estimates)
    except RecursionError:
        raise StreamidError("not a result document: it is nested too deeply") from None
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise StreamidError(f"not a result document: {quoted(str(error), 120)}") from None


def read_matrix(entries: dict[str, Any], nodes: int) -> Complex:
    """A document's matrix as an array."""
    y = np.zeros((nodes, nodes), complex)
    y[entries["row"], entries["col"]] = np.array(entries["g"]) + 1j * np.array(entries["b"])
    return y


def matrix_entries(y: Complex) -> dict[str, Any]:
    row, col = np.nonzero(y)
    return {"row": row.tolist(), "col": col.tolist(), "g": y.real[row, col].tolist(), "b": y.imag[row, col].tolist()}


def _matrix(estimate: Estimate) -> dict[str, Any]:
    return matrix_entries(estimate.y) | {"rel_error": estimate.rel_error}


def _time(t: float | None) -> float | None:
    return t if t is None or t != math.floor(t) else int(t)
