"""A result as the buses, lines and loads of a load flow."""

from collections import defaultdict
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
from msgspec import structs

from streamid.arrays import Complex, Mask, Real
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.result import OperatingPoint, Result, Section
from streamid.planning.tree import ohms, outwards

_SWITCH_OHMS = 1e-4
_REGULATOR_PER_UNIT = 3e-4  # of 1 MVA. With much less, a load flow diverges from its flat start.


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


def circuit_of(result: Result, with_junctions: bool = False) -> Circuit:
    """Y taken apart, exactly, into branches and shunts.

    The sections take its place with unmetered load, in three phases, and if its junctions are asked for.
    """
    if result.y is None or not (result.sections or result.branches):
        raise StreamidError("the result has no lines yet: its `reasons` say what it lacks")
    ends = {end for each in result.sections for end in (each.from_bus, each.to_bus)}
    is_exact = not result.has_unmetered_load and not (with_junctions and ends - set(result.nodes))
    y = result.y
    if (result.sections or result.branches)[0].phases:
        result, is_exact = _balanced(result), False
    lines = result.branches if is_exact else result.sections
    names = list(dict.fromkeys([*result.nodes, *(end for each in lines for end in (each.from_bus, each.to_bus))]))
    place, points = {name: k for k, name in enumerate(names)}, _with_junctions(result)
    if lacking := [name for name in (*names, *result.merged) if name not in points]:
        raise StreamidError(f"the result has no operating point of {listed(map(quoted, lacking))}: estimate it again")
    power = np.array([3e-6 * complex(points[name].p_w, points[name].q_var) for name in names])
    for bus, into in result.merged.items() if is_exact else ():
        if into in place:
            power[place[into]] += 3e-6 * complex(points[bus].p_w, points[bus].q_var)
    source = place[result.source] if result.source in place else int(power.real.argmax())
    source_kv = np.sqrt(3) * points[names[source]].v / 1000
    kv = np.array([points[name].nominal_kv or float(f"{source_kv:.4g}") for name in names])
    shift, series = np.array([points[name].shift_deg for name in names]), []
    rest = y.diagonal().copy() if is_exact else _shunts(result, names, kv)
    for line in lines:
        a, b = sorted((place[line.from_bus], place[line.to_bus]), key=lambda k: -kv[k])
        degrees = shift[b] - shift[a] if line.shift_deg is None else line.shift_deg
        if kv[a] == kv[b] and np.sin(np.radians(degrees)) * np.sin(np.radians(shift[b] - shift[a])) < 0:
            a, b = b, a  # Either side of a phase shifter may be the one that the result calls high.
        ratio, z = (line.ratio or kv[a] / kv[b]) * np.exp(1j * np.radians(degrees)), ohms(line)
        if isinstance(line, Section) and line.kind in ("switch", "regulator"):
            least = _SWITCH_OHMS if line.kind == "switch" else _REGULATOR_PER_UNIT * kv[b] ** 2
            ratio, z = 1 / ratio, z if z.real > least else least * (1 + 1j)
        if is_exact:
            z = -1 / (y[b, a] * ratio)
            rest[[a, b]] -= 1 / z / np.array([abs(ratio) ** 2, 1])
        series.append((a, b, complex(z), complex(ratio)))
    if result.has_unmetered_load:
        power[source] = -power.sum()
        power = spread_weights(result, names, np.ones(len(names), bool)) @ power
    power[source] = 0
    return Circuit(names, kv, shift, series, rest.conj() * kv**2, -power, source, source_kv / kv[source])


def _shunts(result: Result, names: list[str], kv: Real) -> Complex:
    """Siemens beside the sections: what Y has beyond its branches, or else the shunts that are evident."""
    if result.branches and not result.has_unmetered_load:
        exact = circuit_of(result).shunt
        return np.pad(exact, (0, len(names) - len(exact))).conj() / kv**2
    evident = {name: y for name, each in result.shunts.items() if abs(y := complex(each.g, each.b)) > 3 * each.sd}
    return np.array([evident.get(name, 0j) for name in names])


def _balanced(result: Result) -> Result:
    """The positive sequence of a three-phase result's sections, with the mean of each bus's phases."""
    if not result.sections or any(each.r1_ohm is None or each.phases != "abc" for each in result.sections):
        raise StreamidError(
            "a balanced network cannot hold a line with one or two phases."
            " Export this result as an OpenDSS script (.dss), a table (.csv) or a matrix (.mtx, .npz)"
        )

    def means(by_node: dict[str, Any], *keys: str) -> dict[str, Any]:
        by_bus = defaultdict(list)
        for node, each in by_node.items():
            by_bus[node.rpartition(".")[0]].append(each)
        return {
            bus: replace(own[0], **{key: fmean(getattr(each, key) for each in own) for key in keys})
            for bus, own in by_bus.items()
        }

    return replace(
        result,
        branches=[],
        nodes=list(dict.fromkeys(node.rpartition(".")[0] for node in result.nodes)),
        sections=[structs.replace(each, r_ohm=each.r1_ohm, x_ohm=each.x1_ohm) for each in result.sections],
        operating_point=means(result.operating_point, "v", "p_w", "q_var"),
        shunts=means(result.shunts, "g", "b", "sd"),
    )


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
