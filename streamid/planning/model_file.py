"""A pandapower network as the elements that a comparison can blame."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from streamid.arrays import Complex, Mask
from streamid.errors import StreamidError, listed, needs_extra, quoted
from streamid.planning.temperature import ALPHA

_SWITCH_OHMS = 1e-6


@dataclass(frozen=True)
class Phased:
    """An element in three phases: V_far = ratio V_near − z f, with matrices over a, b and c."""

    phases: Mask
    z: Complex
    ratio: Complex
    is_regulator: bool


@dataclass(frozen=True)
class Element:
    """A series admittance at `ends[1]`, behind an ideal transformer at `ends[0]`."""

    name: str
    kind: Literal["line", "transformer", "switch", "unknown"]
    ends: tuple[int, int]
    y: complex
    closed: bool
    has_switch: bool = False
    ratio: complex = 1
    tap: tuple[float, float] | None = None  # its position, and the share by which one step changes the ratio
    alpha: float = ALPHA  # per kelvin, the share by which the resistance rises from its value at 20 °C
    phased: Phased | None = None

    @property
    def ohms_per_kelvin(self) -> float:
        return self.alpha * (1 / self.y).real if self.y else 0


@dataclass(frozen=True)
class PlanningModel:
    buses: list[str]
    aliases: dict[str, int]
    elements: list[Element]
    ignores_case: bool = False  # as OpenDSS does. The aliases are then in lower case.

    def find(self, names: Sequence[str]) -> list[int]:
        names = [name.lower() for name in names] if self.ignores_case else names
        if missing := [name for name in names if name not in self.aliases]:
            raise StreamidError(
                f"the model has no single bus named {listed(map(quoted, missing))}"
                f" (it has {listed(map(quoted, self.buses), 3)})"
            )
        return [self.aliases[name] for name in names]


def read_network(path: Path) -> Any:
    with needs_extra("sim"):
        import pandapower
    if not path.is_file():
        raise StreamidError(f"{path}: no such file")
    try:
        net = pandapower.from_json(str(path))
    except Exception as error:  # pandapower raises whatever its parser met
        raise StreamidError(f"{path}: not a pandapower network: {quoted(str(error), 200)}") from None
    if not isinstance(net, pandapower.pandapowerNet) or net.bus.empty:
        raise StreamidError(f"{path}: not a pandapower network")
    return net


def bus_names(net: Any) -> dict[int, str]:
    """The buses' own names if they are distinct texts, and otherwise b0, b1 and so on by index."""
    names = list(net.bus.name)
    usable = len(set(names)) == len(names) and all(isinstance(n, str) and n.strip() and n.isprintable() for n in names)
    return {index: name.strip() if usable else f"b{index}" for index, name in zip(net.bus.index, names, strict=True)}


def planning_model(net: Any) -> PlanningModel:
    for table in ("trafo3w", "impedance"):
        if net[table].in_service.any():
            raise StreamidError(f"the model has an element in its `{table}` table, which cannot be compared")
    position, own = {index: k for k, index in enumerate(net.bus.index)}, [str(name).strip() for name in net.bus.name]
    names = list(bus_names(net).values())
    aliases = {name: k for k, name in enumerate(own) if own.count(name) == 1} | {
        name: k for k, name in enumerate(names)
    }
    return PlanningModel(names, aliases, list(_elements(net, position, names)))


def _elements(net: Any, position: dict[int, int], names: list[str]) -> Iterator[Element]:
    def element(kind: Any, row: Any, ends: tuple[int, int], z: complex, code: str, **more: Any) -> Element:
        a, b = position[ends[0]], position[ends[1]]
        switches = net.switch[(net.switch.et == code) & (net.switch.element == row.Index)]
        closed = row.closed if kind == "switch" else row.in_service and switches.closed.all()
        label = f"{kind} {row.name if isinstance(row.name, str) and row.name else row.Index} ({names[a]}–{names[b]})"
        closed = bool(closed and net.bus.in_service[list(ends)].all())
        return Element(
            label, kind, (a, b), 1 / (z or _SWITCH_OHMS), closed, kind == "switch" or len(switches) > 0, **more
        )

    for row in net.line.itertuples():
        z = complex(row.r_ohm_per_km, row.x_ohm_per_km) * row.length_km / row.parallel
        # `r_ohm_per_km` holds at 20 °C whatever `temperature_degree_celsius` says, which is a load flow's assumption.
        alpha = getattr(row, "alpha", None)
        alpha = alpha if isinstance(alpha, float) and alpha > 0 else ALPHA
        yield element("line", row, (row.from_bus, row.to_bus), z, "l", alpha=alpha)
    for row in net.switch[net.switch.et == "b"].itertuples():
        yield element("switch", row, (row.bus, row.element), 0, "")
    for row in net.trafo.itertuples():
        high, low, tap = row.vn_hv_kv, row.vn_lv_kv, None
        if isinstance(row.tap_side, str) and math.isfinite(row.tap_pos * row.tap_step_percent * row.tap_neutral):
            factor = 1 + (row.tap_pos - row.tap_neutral) * row.tap_step_percent / 100
            high, low = (high * factor, low) if row.tap_side == "hv" else (high, low * factor)
            tap = row.tap_pos, row.tap_step_percent / 100 / factor * (1 if row.tap_side == "hv" else -1)
        z = (
            complex(row.vkr_percent, math.sqrt(row.vk_percent**2 - row.vkr_percent**2))
            / 100
            * low**2
            / row.sn_mva
            / row.parallel
        )
        yield element(
            "transformer",
            row,
            (row.hv_bus, row.lv_bus),
            z,
            "t",
            ratio=cmath.rect(high / low, math.radians(row.shift_degree)),
            tap=tap,
        )
