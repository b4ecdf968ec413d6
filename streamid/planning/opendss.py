"""An OpenDSS script as plain data: each element's admittance matrix, as OpenDSS itself builds it."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from streamid.arrays import Complex
from streamid.errors import StreamidError, needs_extra, quoted
from streamid.planning.model import LARGEST_MIB

Node = tuple[str, int]  # a bus and a phase from 0 to 2
Winding = tuple[Node, Node | None]  # the second is None for the neutral

_EXPONENTS = {2: 2.0, 4: 0.8, 5: 1.0}  # of the voltage, in the power of each load model; otherwise 0


@dataclass(frozen=True)
class Device:
    """A line, a transformer or a shunt. `y` in siemens is over `nodes`, and is that of the device when closed."""

    name: str
    kind: Literal["line", "transformer", "regulator", "shunt"]
    buses: tuple[str, ...]
    nodes: list[Node]
    y: Complex
    closed: bool
    is_switch: bool


@dataclass(frozen=True)
class Load:
    across: Winding
    power: complex  # volt-amperes drawn,
    volts: float  # at this voltage across it,
    exponent: float  # to which the power is proportional


@dataclass(frozen=True)
class Control:
    """A regulator's: it keeps |V − z I| of its first winding within the band, in the feeder's volts and amperes."""

    device: str
    windings: list[tuple[Winding, Winding]]  # input and output, of all that share its taps
    volts: float
    band: float
    z: complex
    step: float
    steps: int  # either way


@dataclass(frozen=True)
class Script:
    kv: dict[str, float]  # each bus's nominal voltage between phases
    source: dict[Node, complex]  # volts
    devices: list[Device]
    loads: list[Load]
    solar: list[Load]
    controls: list[Control]


def read_script(path: Path) -> Script:
    """The script is run, but cannot start a program. What it shows or exports without a path is thrown away."""
    with _solved(path) as circuit:
        kv = {bus.Name: bus.kVBase * np.sqrt(3) for bus in circuit.Buses}
        if not all(kv.values()):
            raise StreamidError(f"{path}: it sets no base voltages: add `Set VoltageBases=[…]` and `CalcVoltageBases`")
        circuit.SetActiveElement("Vsource.source")
        volts = zip(_nodes(circuit), circuit.ActiveCktElement.Voltages.view(complex), strict=True)
        source = {node: complex(each) for node, each in volts if node}
        loads = [part for each in circuit.Loads for part in _parts(circuit, each.kW + 1j * each.kvar, each.Model)]
        solar = [part for each in circuit.PVSystems for part in _parts(circuit, each.Pmpp)]
        loads += [part for each in circuit.Generators for part in _parts(circuit, -each.kW - 1j * each.kvar)]
        controls = [_control(circuit, each) for each in circuit.RegControls]
        devices = list(_devices(circuit, {each.device for each in controls}))
    return Script(kv, source, devices, loads, solar, controls)


@contextmanager
def _solved(path: Path) -> Iterator[Any]:
    with needs_extra("dss"):
        import dss
    if not path.is_file():
        raise StreamidError(f"{path}: no such file")
    if path.stat().st_size > LARGEST_MIB << 20:
        raise StreamidError(f"{path}: it is too large: the limit for a model is {LARGEST_MIB} MiB")
    if '"' in (whole := str(path.resolve())) or not whole.isprintable():
        raise StreamidError(f"{quoted(str(path))}: OpenDSS cannot open a path with a quote or a control character")
    engine = dss.DSS.NewContext()
    engine.AllowDOScmd = engine.AllowEditor = engine.AllowForms = engine.AllowChangeDir = False
    with tempfile.TemporaryDirectory() as output:
        try:
            engine.DataPath = output
            engine.Text.Command = f'redirect "{whole}"'
            engine.Text.Command = "set mode=snapshot maxiterations=100 maxcontroliter=100"
            engine.ActiveCircuit.Solution.Solve()
            yield engine.ActiveCircuit
        except (dss.DSSException, UnicodeError) as error:
            raise StreamidError(f"{path}: OpenDSS cannot run it: {quoted(' '.join(str(error).split()), 300)}") from None
        finally:
            with suppress(dss.DSSException):
                engine.ClearAll()


def _nodes(circuit: Any) -> list[Node | None]:
    """Of the active element's conductors. A neutral conductor is taken to be earthed."""
    element = circuit.ActiveCktElement
    buses = np.repeat([name.partition(".")[0].lower() for name in element.BusNames], element.NumConductors)
    return [(str(bus), int(k) - 1) if 1 <= k <= 3 else None for bus, k in zip(buses, element.NodeOrder, strict=True)]


def _windings(nodes: list[Node | None], phases: int, is_delta: bool) -> list[Winding]:
    """Of one terminal."""
    ends = [(k + 1) % 3 if is_delta and phases > 1 else phases for k in range(phases)]
    pairs = [(nodes[k], nodes[end] if end < len(nodes) else None) for k, end in enumerate(ends)]
    return [(first, second) for first, second in pairs if first]


def _parts(circuit: Any, kva: complex, model: int = 1) -> Iterator[Load]:
    element = circuit.ActiveCktElement
    is_delta, phases = element.Properties("conn").Val.lower() in ("delta", "ll"), element.NumPhases
    volts = 1e3 * float(element.Properties("kv").Val) / (np.sqrt(3) if phases > 1 and not is_delta else 1)
    for across in _windings(_nodes(circuit), phases, is_delta):
        yield Load(across, 1e3 * kva / phases, volts, _EXPONENTS.get(model, 0.0))


def _control(circuit: Any, control: Any) -> Control:
    volts, band, ratio = control.ForwardVreg, control.ForwardBand, control.PTratio
    z, name = (control.ForwardR + 1j * control.ForwardX) * ratio / control.CTPrimary, control.Transformer
    transformer, sides = circuit.Transformers, []
    transformer.Name = name
    nodes, element = _nodes(circuit), circuit.ActiveCktElement
    for side in (1, 2):
        transformer.Wdg = side
        own = nodes[(side - 1) * element.NumConductors : side * element.NumConductors]
        sides.append(_windings(own, element.NumPhases, transformer.IsDelta))
    step = (transformer.MaxTap - transformer.MinTap) / transformer.NumTaps
    windings = list(zip(*sides, strict=False))
    return Control(f"Transformer.{name}", windings, volts * ratio, band * ratio, z, step, transformer.NumTaps // 2)


def _devices(circuit: Any, regulators: set[str]) -> Iterator[Device]:
    """Open ones are closed first, since OpenDSS has no admittances for them otherwise."""
    closed = {}
    for name in circuit.AllElementNames:
        if name.partition(".")[0] in ("Line", "Transformer", "AutoTrans", "Capacitor", "Reactor"):
            circuit.SetActiveElement(name)
            element = circuit.ActiveCktElement
            terminals = range(1, element.NumTerminals + 1)
            closed[name] = element.Enabled and not any(element.IsOpen(terminal, 0) for terminal in terminals)
            element.Enabled = True
            for terminal in terminals:
                element.Close(terminal, 0)
    circuit.Solution.BuildYMatrix(1, True)
    for name, is_closed in closed.items():
        circuit.SetActiveElement(name)
        element, conductors = circuit.ActiveCktElement, _nodes(circuit)
        nodes = list(dict.fromkeys(node for node in conductors if node))
        at = np.array([[each == node for node in nodes] for each in conductors], float)
        y, buses = (
            at.T @ element.Yprim.view(complex).reshape(len(at), -1) @ at,
            tuple(dict.fromkeys(bus for bus, _ in nodes)),
        )
        kind: Any = "line" if name.startswith(("Line", "Reactor", "Capacitor")) else "transformer"
        kind = "shunt" if len(buses) < 2 else "regulator" if name in regulators else kind
        is_switch = name.startswith("Line") and element.Properties("switch").Val.lower() in ("yes", "true")
        yield Device(name, kind, buses, nodes, y, is_closed, is_switch)
