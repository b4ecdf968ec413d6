"""A result as the buses, lines and loads of a load flow."""

from dataclasses import dataclass

import numpy as np

from streamid.arrays import Complex, Mask, Real
from streamid.errors import StreamidError
from streamid.formats.result import OperatingPoint, Result, Section
from streamid.planning.tree import ohms, outwards

_STIFF = 1e-4  # ohms of a switch or a regulator


@dataclass(frozen=True)
class Circuit:
    """Series elements and shunts, with the mean operating point."""

    names: list[str]
    kv: Real
    shift_deg: Real
    series: list[tuple[int, int, complex, complex]]  # from (the higher voltage), to, ohms at `to`, and ratio
    shunt: Complex  # MVA taken at nominal voltage
    load: Complex  # MVA
    source: int
    source_pu: float


def circuit_of(result: Result) -> Circuit:
    """With unmetered load these are the sections. Otherwise Y is taken apart, exactly, into branches and shunts."""
    lines = result.sections if result.has_unmetered_load else result.branches
    if result.y is None or not lines or lines[0].phases:
        raise StreamidError("this format needs the lines of a positive-sequence result; .dss, a matrix or CSV does not")
    names = list(dict.fromkeys([*result.nodes, *(end for each in lines for end in (each.from_bus, each.to_bus))]))
    place = {name: k for k, name in enumerate(names)}
    points = _with_junctions(result) if result.has_unmetered_load else result.operating_point
    power = np.array([3e-6 * complex(points[name].p_w, points[name].q_var) for name in names])
    for bus, into in result.merged.items() if not result.has_unmetered_load else ():
        if into in place:
            power[place[into]] += 3e-6 * complex(points[bus].p_w, points[bus].q_var)
    source = place[result.source] if result.source in place else int(power.real.argmax())
    source_kv = np.sqrt(3) * points[names[source]].v / 1000
    kv = np.array([points[name].nominal_kv or float(f"{source_kv:.4g}") for name in names])
    shift, series = np.array([points[name].shift_deg for name in names]), []
    rest = np.zeros(len(names), complex) if result.has_unmetered_load else result.y.diagonal().copy()
    for line in lines:
        a, b = sorted((place[line.from_bus], place[line.to_bus]), key=lambda k: -kv[k])
        ratio, z = (line.ratio or kv[a] / kv[b]) * np.exp(1j * np.radians(shift[b] - shift[a])), ohms(line)
        if isinstance(line, Section) and line.kind in ("switch", "regulator"):
            ratio, z = 1 / ratio, z if z.real > _STIFF else _STIFF * (1 + 1j)
        if not result.has_unmetered_load:
            z = -1 / (result.y[b, a] * ratio)
            rest[[a, b]] -= 1 / z / np.array([abs(ratio) ** 2, 1])
        series.append((a, b, complex(z), complex(ratio)))
    if result.has_unmetered_load:
        power[source] = -power.sum()
        power = spread_weights(result, names, np.ones(len(names), bool)) @ power
    power[source] = 0
    return Circuit(names, kv, shift, series, rest.conj() * kv**2, -power, source, source_kv / kv[source])


def _with_junctions(result: Result) -> dict[str, OperatingPoint]:
    """A hidden junction has no load, and the voltage level of a bus that lines alone join it to."""
    points = dict(result.operating_point)
    for over_transformers in (False, True):
        for _ in result.sections:
            for each in (each for each in result.sections if over_transformers or each.kind == "line"):
                for near, far in ((each.from_bus, each.to_bus), (each.to_bus, each.from_bus)):
                    if near in points and far not in points:
                        points[far] = OperatingPoint(
                            points[near].v, 0, 0, points[near].nominal_kv, points[near].shift_deg
                        )
    return points


def spread_weights(result: Result, buses: list[str], can_take: Mask) -> Real:
    """(bus, bus): the unmetered load behind the source, or a through meter, goes to the sections' ends there."""
    assert result.source
    zone, weights = {result.source: result.source}, np.zeros((len(buses),) * 2)  # (bus, the meter before it)
    for near, far, _ in outwards(result.sections, result.source):
        zone[far] = far if result.meters.get(far) == "through" else zone[near]
        weights[[buses.index(near), buses.index(far)], buses.index(zone[near])] += 1
    weights *= can_take[:, None]
    has_none = weights.sum(axis=0) == 0
    return weights / (weights.sum(axis=0) + has_none) + np.diag(has_none)
