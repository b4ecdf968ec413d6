"""OpenDSS circuits as grids."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Real
from streamid.errors import StreamidError
from streamid.planning.opendss import Device, Node, Script, Winding
from streamid_sim.branches import Branch
from streamid_sim.grid import Grid, Loads, Phasing
from streamid_sim.regulators import OHMS, Regulators

_LEAST_OHMS = 1e-5  # of a switch, which keeps the load flow's rounding errors small


def grid_of(script: Script) -> Grid:
    """The supplied part of the circuit. Its source is ideal, and its regulators stand at neutral in Y."""
    nodes = _supplied(script)
    at, y, lines = {node: k for k, node in enumerate(nodes)}, np.zeros((len(nodes),) * 2, complex), []
    for device in (each for each in script.devices if set(each.nodes) <= at.keys() and each.kind != "regulator"):
        own, rest = [at[node] for node in device.nodes], device.y
        if device.kind == "line" and (found := _line(device, at)):
            lines.append(found[0])
            found[0].stamped(y, 1)
            rest = found[1]
        y[np.ix_(own, own)] += rest * device.closed
    if regulators := _regulators(script, at):
        across = regulators.inputs - regulators.outputs
        y += across.T @ across / OHMS
    buses = list(dict.fromkeys(bus for bus, _ in nodes))
    bus_of, kv = (
        np.array([buses.index(bus) for bus, _ in nodes]),
        {bus: float(f"{kv:.4g}") for bus, kv in script.kv.items()},
    )
    slack, (loads, power, solar) = np.array([at[node] for node in script.source]), _loads(script, at)
    power[slack] = solar[slack] = 0
    names, source = [f"{bus}.{'abc'[phase]}" for bus, phase in nodes], np.array([*script.source.values()])
    load, steady = power * (power.real > 0), -power * (power.real <= 0)
    return Grid(
        names, y, slack, source, load, solar, steady, phasing=Phasing(bus_of, tuple(lines), loads, regulators, kv)
    )


def _supplied(script: Script) -> list[Node]:
    """In the order of the buses, and of the phases."""
    order = {bus: k for k, bus in enumerate(script.kv)}
    nodes = sorted(
        {node for each in script.devices for node in each.nodes if node[0] in order} | script.source.keys(),
        key=lambda node: (order[node[0]], node[1]),
    )
    at, linked = {node: k for k, node in enumerate(nodes)}, np.eye(len(nodes), dtype=bool)
    for device in (each for each in script.devices if each.closed and set(each.nodes) <= at.keys()):
        linked[np.ix_(*[[at[node] for node in device.nodes]] * 2)] |= device.y != 0
    island = connected_components(linked, directed=False)[1]
    fed = {island[at[node]] for node in script.source}
    supplied = [node for node in nodes if island[at[node]] in fed]
    if len({bus for bus, _ in supplied}) < 2:
        raise StreamidError("the network has fewer than two supplied buses")
    return supplied


def _line(device: Device, at: dict[Node, int]) -> tuple[Branch, Complex] | None:
    """Its series part, and its charging, which stays where it is when the line is switched."""
    near, far = (sorted(node for node in device.nodes if node[0] == bus) for bus in device.buses)
    if [phase for _, phase in near] != [phase for _, phase in far]:
        return None
    a, b = ([device.nodes.index(node) for node in end] for end in (near, far))
    series, charging = -device.y[np.ix_(a, b)], device.y.copy()
    charging[np.ix_(a + b, a + b)] -= np.kron([[1, -1], [-1, 1]], series)
    charging[np.abs(charging) < 1e-12 * np.abs(series).max()] = 0
    z, turns = np.linalg.inv(series), np.exp(2j * np.pi / 3 * np.array([phase for _, phase in near]))
    ohms = complex(turns @ z @ turns.conj()) / len(z)
    first, second = (np.array([at[node] for node in end]) for end in (near, far))
    impedance = ohms * max(1, _LEAST_OHMS / abs(ohms))
    return Branch((device.buses[0], device.buses[1]), impedance, device.closed, first, second, series * ohms), charging


def _across(winding: Winding, at: dict[Node, int]) -> Real:
    row = np.zeros(len(at))
    for node, sign in zip(winding, (1, -1), strict=True):
        if node:
            row[at[node]] += sign
    return row


def _regulators(script: Script, at: dict[Node, int]) -> Regulators | None:
    controls = [each for each in script.controls if all(first in at for pair in each.windings for first, _ in pair)]
    windings = [pair for each in controls for pair in each.windings]
    buses = list(dict.fromkeys((before[0][0], after[0][0]) for before, after in windings))
    for near, far in buses:
        if abs(script.kv[near] / script.kv[far] - 1) > 0.01:
            raise StreamidError(
                f"the tap changer of the transformer {near}–{far} cannot be simulated: remove its RegControl"
            )
    if not controls:
        return None
    inputs, outputs = (np.array([_across(pair[side], at) for pair in windings]) for side in (0, 1))
    control_of = np.array([k for k, each in enumerate(controls) for _ in each.windings])
    volts, band, step, steps = np.array([(each.volts, each.band, each.step, each.steps) for each in controls]).T
    return Regulators(
        buses, inputs, outputs, control_of, volts, band, np.array([each.z for each in controls]), step, steps
    )


def _loads(script: Script, at: dict[Node, int]) -> tuple[Loads, Complex, Real]:
    """Each node has one connection, which is that of its largest load. One between phases belongs to the earlier."""
    across, volts = np.eye(len(at)), np.array([1e3 * script.kv[bus] / np.sqrt(3) for bus, _ in at])
    exponent, power, solar = np.zeros(len(at)), np.zeros(len(at), complex), np.zeros(len(at))
    for load in sorted([*script.solar, *script.loads], key=lambda each: abs(each.power)):
        first, second = load.across
        first, second = (second, first) if second and (second[1] - first[1]) % 3 == 2 else (first, second)
        if first in at and (second is None or second in at):
            k = at[first]
            across[k], volts[k], exponent[k] = _across((first, second), at), load.volts, load.exponent
            (solar if load in script.solar else power)[k] += load.power.real if load in script.solar else load.power
    for k, (bus, phase) in enumerate(at):  # An unloaded phase beside a load between phases has no neutral either.
        others = [at[bus, other] for other in range(3) if (bus, other) in at]
        if not power[k] and not solar[k] and (across[others] < 0).any() and (bus, (phase + 1) % 3) in at:
            across[k], volts[k] = _across(((bus, phase), (bus, (phase + 1) % 3)), at), np.sqrt(3) * volts[k]
    return Loads(csr_array(across), volts, exponent), power, solar
