"""A pandapower network as the elements that a comparison can blame."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np

from streamid.arrays import Complex, Real
from streamid.errors import StreamidError, quoted
from streamid.planning.model import Element, Kind, PlanningModel, Tap, TapStep
from streamid.planning.pandapower_branches import Branches, branches_of, switches_with_impedance
from streamid.planning.temperature import ALPHA

__all__ = ["PlanningModel", "bus_names", "planning_model"]

_SWITCH_OHMS = 1e-6
_WINDINGS = "hv", "mv", "lv"
_TABLES: dict[str, tuple[Kind, str, str]] = {  # the kind, what an element is called, and the `et` of its switches
    "line": ("line", "line", "l"),
    "trafo": ("transformer", "transformer", "t"),
    "trafo3w": ("transformer", "transformer", "t3"),
    "impedance": ("impedance", "impedance", ""),
    "switch": ("impedance", "switch", ""),
}


def planning_model(net: Any) -> PlanningModel:
    try:
        if "tcsc" in net and net.tcsc.in_service.any():
            raise ValueError("a series compensator (`tcsc`) is in service, and its reactance is not fixed")
        with np.errstate(all="ignore"):
            return _Reader(net).model()
    except Exception as error:  # pandapower raises whatever it meets
        raise StreamidError(f"the model cannot be compared: {quoted(str(error), 200)}") from None


def bus_names(net: Any) -> dict[int, str]:
    """A name for each bus by which `planning_model` finds it again: its own, or b0, b1 and so on by index."""
    return {index: f"b{index}" for index in net.bus.index} if _goes_by_index(net) else _labels(net)


def _texts(table: Any) -> dict[int, str]:
    return {
        index: name.strip()
        for index, name in table.name.items()
        if isinstance(name, str) and name.strip() and name.isprintable()
    }


def _goes_by_index(net: Any) -> bool:
    """Whether b7 means the bus with the index 7. It does if names are lacking or repeated, and none says otherwise."""
    texts = _texts(net.bus)
    is_taken = any(re.fullmatch(r"b\d+", name) and name != f"b{index}" for index, name in texts.items())
    return len(set(texts.values())) < len(net.bus) and not is_taken


def _labels(net: Any) -> dict[int, str]:
    """Each bus's own name, with its index where the name does not tell it from the others."""
    texts, prefix = _texts(net.bus), "b" if _goes_by_index(net) else "#"
    counts = Counter(texts.values())
    own = {index: name if counts[name] == 1 else f"{name} #{index}" for index, name in texts.items()}
    return {index: own.get(index, f"{prefix}{index}") for index in net.bus.index}


def _aliases(net: Any) -> dict[str, list[int]]:
    """A bus that is out of service yields its name to one that is in service."""
    named: dict[str, list[int]] = defaultdict(list)
    for k, name in enumerate(net.bus.name):
        named[str(name).strip()].append(k)
    live = net.bus.in_service.to_numpy(bool)
    aliases = {name: [k for k in own if live[k]] or own for name, own in named.items()}
    for names in (_labels(net), bus_names(net), {index: f"#{index}" for index in net.bus.index}):
        aliases |= {name: [k] for k, name in enumerate(names.values())}
    return aliases


class _Reader:
    def __init__(self, net: Any) -> None:
        self._net, self._branches = net, branches_of(net)
        self._buses = list(_labels(net).values())
        self._live = np.ones(len(self._branches.shunts), bool)
        self._live[: len(net.bus)] = net.bus.in_service
        self._buses += [f"star point {k}" for k in range(len(self._buses), len(self._live))]
        self._place = {index: k for k, index in enumerate(net.bus.index)}
        self._switches: dict[tuple[str, int], list[Any]] = defaultdict(list)
        for switch in net.switch.itertuples():
            self._switches[switch.et, switch.element].append(switch)
        self._taps = _taps(net, self._branches)
        self._shunts: Complex = self._branches.shunts * self._live

    def model(self) -> PlanningModel:
        elements = [*(each for table in _TABLES for each in self._elements(table)), *self._ideal_switches()]
        elements = [each for each in elements if each.ends[0] != each.ends[1]]
        if not np.isfinite(self._shunts).all():
            raise ValueError(f"a shunt at {self._buses[np.isfinite(self._shunts).argmin()]} lacks a value")
        return PlanningModel(self._buses, _aliases(self._net), elements, self._shunts)

    def _elements(self, table: str) -> Iterator[Element]:
        branches, (kind, noun, code) = self._branches, _TABLES[table]
        rows = list((switches_with_impedance(self._net) if table == "switch" else self._net[table]).itertuples())
        for number, k in enumerate(branches.rows.get(table, ())):
            winding, row = number // len(rows), rows[number % len(rows)]
            (a, b), z, ratio = branches.ends[k].tolist(), complex(branches.z[k]), complex(branches.ratio[k])
            name = self._name(noun, row, a, b)
            switches = self._switches[code, row.Index]
            if table == "trafo3w":
                outer = b if winding else a
                name = f"the {_WINDINGS[winding]} winding of {self._name(noun, row, outer)}"
                switches = [each for each in switches if self._place.get(each.bus) == outer]
            is_in_service = bool(row.closed if table == "switch" else row.in_service)
            if not np.isfinite([z, ratio]).all() or not ratio:
                if is_in_service:
                    raise ValueError(f"{name} lacks a value, or has an impossible one")
                continue
            opened = {self._place.get(each.bus) for each in switches if not each.closed}
            joined = [is_in_service and bool(self._live[end]) and end not in opened for end in (a, b)]
            self._add_charging(k, joined)
            # `r_ohm_per_km` holds at 20 °C whatever `temperature_degree_celsius`, a load flow's assumption, says.
            alpha = getattr(row, "alpha", None)
            element = Element(
                name,
                "transformer" if ratio != 1 else kind,
                (a, b),
                1 / (z or _SWITCH_OHMS),
                all(joined),
                has_switch=table == "switch" or bool(switches),
                ratio=ratio,
                tap=self._taps.get(k),
                alpha=alpha if isinstance(alpha, float) and alpha > 0 else ALPHA,
            )
            yield replace(element, is_equivalent=table == "trafo3w" or min(z.real, z.imag) < 0)

    def _add_charging(self, k: int, joined: list[bool]) -> None:
        """A branch that is open at one end still draws its charging current at the other."""
        branches = self._branches
        own = np.nan_to_num(branches.charging[k])
        if not all(joined):
            own = (own + own[::-1] / (1 + branches.z[k] * own[::-1])) * joined
        self._shunts[branches.ends[k]] += own / [abs(branches.ratio[k]) ** 2, 1]

    def _ideal_switches(self) -> Iterator[Element]:
        switches = self._net.switch
        for row in switches[switches.et == "b"].drop(switches_with_impedance(self._net).index).itertuples():
            if not {row.bus, row.element} <= self._place.keys():
                raise ValueError(f"an end of switch {row.Index} is not among the buses")
            a, b = self._place[row.bus], self._place[row.element]
            closed = bool(row.closed and self._live[a] and self._live[b])
            yield Element(self._name("switch", row, a, b), "switch", (a, b), 1 / _SWITCH_OHMS, closed, True)

    def _name(self, noun: str, row: Any, *ends: int) -> str:
        own = row.name if isinstance(row.name, str) and row.name else row.Index
        return f"{noun} {own} ({'–'.join(self._buses[end] for end in ends)})"


def _taps(net: Any, on_file: Branches) -> dict[int, Tap]:
    """By branch. A phase shifter has none, since its ratio's magnitude does not tell its position."""
    taps: dict[int, Tap] = {}
    for table in (table for table in ("trafo", "trafo3w") if net[table].tap_pos.notna().any()):
        for positions in (None, *_other_positions(net, net[table])):
            branches, rows = on_file if positions is None else branches_of(net, {table: positions}), on_file.rows[table]
            for k, position in zip(rows, cycle(net[table].tap_pos if positions is None else positions)):
                if np.isfinite(z := branches.z[k]) and z and np.isfinite(position):
                    step = TapStep(float(position), complex(branches.ratio[k]), complex(1 / z))
                    steps = taps.setdefault(k, Tap(step.position, [])).steps
                    changes = np.log([step.ratio / each.ratio for each in steps])
                    if (np.abs(changes.real) > np.abs(changes.imag) + 1e-9).all():
                        steps.append(step)
    return {k: tap for k, tap in taps.items() if len(tap.steps) > 1}


def _other_positions(net: Any, transformers: Any) -> Iterator[Real]:
    """The next one tells a tap changer's even steps. With a table of taps, each of its steps is tried."""
    positions = transformers.tap_pos.to_numpy(float)
    is_listed = transformers.reindex(columns=["tap_dependency_table"]).isin([True]).to_numpy(bool)[:, 0]
    yield np.where(is_listed, positions, positions + 1)
    if is_listed.any():
        for step, rows in net.trafo_characteristic_table.groupby("step"):
            has_step = is_listed & transformers.id_characteristic_table.isin(rows.id_characteristic).to_numpy(bool)
            if has_step.any():
                yield np.where(has_step, step, positions)
