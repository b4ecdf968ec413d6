"""An OpenDSS model as the elements that a comparison can blame, in three phases and in the positive sequence."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from streamid.arrays import Complex, Mask
from streamid.estimation.structure import positive_sequence
from streamid.planning.model import Element, Phased, PlanningModel
from streamid.planning.opendss import Device, Script

_POSITIVE = np.exp(-2j * np.pi / 3 * np.arange(3))
_FLOATING = 1e-4  # of a transformer's admittance. OpenDSS earths a delta winding through a millionth.


def planning_model_of(script: Script) -> PlanningModel:
    """The devices between two buses are one element, as a bank of single-phase transformers is."""
    banks: dict[tuple[frozenset[str], bool], list[Device]] = defaultdict(list)
    for device in script.devices:
        if len(device.buses) == 2:
            banks[frozenset(device.buses), device.closed].append(device)
    buses = list(dict.fromkeys([*script.kv, *(bus for device in script.devices for bus in device.buses)]))
    elements = [_element(bank, buses, script.kv) for bank in banks.values()]
    return PlanningModel(buses, {bus: [k] for k, bus in enumerate(buses)}, elements, ignores_case=True)


def _element(bank: list[Device], buses: list[str], kv: dict[str, float]) -> Element:
    """With the far end's rows of Y, V_b = N V_a − z f has z = Y_bb⁻¹ and N = −z Y_ba. A line has z = −Y_ba⁻¹."""
    ends, y = sorted(bank[0].buses, key=lambda bus: -round(kv.get(bus, 0), 3)), np.zeros((6, 6), complex)
    for device in bank:
        at = [3 * ends.index(bus) + phase for bus, phase in device.nodes]
        y[np.ix_(at, at)] += device.y
    phases: Mask = y.diagonal()[3:] != 0
    is_line = all(device.kind == "line" for device in bank)
    z = (np.linalg.pinv(-y[3:, :3]) if is_line else np.linalg.pinv(y[3:, 3:], _FLOATING)).astype(complex)
    ratio: Complex = np.diag(phases + 0j) if is_line else -z @ y[3:, :3]
    kind: Any = "line" if is_line else "transformer"
    kind = "switch" if all(device.is_switch for device in bank) else kind
    name = f"{' and '.join(device.name for device in bank)} ({ends[0]}–{ends[1]})"
    a, b = map(buses.index, ends)
    element = Element(
        name, kind, (a, b), 1 / (complex(positive_sequence(z, phases)) or 1e-6), bank[0].closed, kind == "switch"
    )
    is_regulator = any(device.kind == "regulator" for device in bank)
    return replace(element, ratio=1 / _positive(ratio, phases), phased=Phased(phases, z, ratio, is_regulator))


def _positive(matrix: Complex, phases: Mask) -> complex:
    return complex(_POSITIVE.conj() @ matrix @ _POSITIVE / phases.sum())
