"""A result as an OpenDSS script."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamid.arrays import Complex
from streamid.errors import StreamidError
from streamid.formats.result import OperatingPoint, Result, Section
from streamid.planning.circuit import spread_weights
from streamid.planning.tree import outwards

_STIFF = 1e-4  # ohms of the source, of a switch, and of a regulator


def write_dss(result: Result, path: Path) -> None:
    if not result.sections or not result.source:
        raise StreamidError("an OpenDSS script needs the result's sections: estimate it again with this version")
    path.write_text("\n".join([*_Writer(result, result.source).script(), ""]), "ascii")


class _Writer:
    """A result of the positive sequence becomes three balanced phases without coupling."""

    def __init__(self, result: Result, source: str) -> None:
        self._result, self._source, self._is_balanced = result, source, not result.sections[0].phases
        self._tree = outwards(result.sections, source)
        self._names = _names([source, *(end for each in result.sections for end in (each.from_bus, each.to_bus))])
        self._phases = dict.fromkeys(self._names, "")
        for each in result.sections:
            for end in (each.from_bus, each.to_bus):
                self._phases[end] = "".join(sorted({*self._phases[end], *(each.phases or "abc")}))
        self._volts = float(np.mean([each.v for each in self._points(source).values()]))
        self._kv, self._floats = (
            {source: self._nominal(source) or float(f"{np.sqrt(3) * self._volts / 1e3:.4g}")},
            {source: False},
        )
        for near, far, each in self._tree:
            self._kv[far] = self._nominal(far) or self._kv[near] / (
                each.ratio or 1 if each.kind == "transformer" else 1
            )
            is_delta = each.passes_zero_sequence is False and abs(each.shift_deg or 0) % 60 // 15 in (0, 3)
            self._floats[far] = is_delta if each.kind == "transformer" else self._floats[near]

    def script(self) -> Iterator[str]:
        name, kv = _names([self._result.feeder])[self._result.feeder], self._kv[self._source]
        yield "! Estimated by streamid. Ohms and siemens are as measured, at the grid's own frequency."
        yield from (f"! {own} is the bus {bus!a}" for bus, own in self._names.items() if own != bus)
        yield "Clear"
        yield (
            f"New Circuit.{name} bus1={self._names[self._source]} basekv={kv:g}"
            f" pu={self._volts * np.sqrt(3) / 1e3 / kv:.6f}"
            f" r1=0 x1={_STIFF:g} r0=0 x0={_STIFF:g}"
        )
        for each in self._result.sections:
            yield from {"regulator": self._regulator, "transformer": self._transformer}.get(each.kind, self._line)(each)
        yield "! Capacitors and line charging. Those that are not evident are left out."
        yield from self._shunts()
        yield "! The mean loads. One without a meter is shared among the ends of the sections."
        yield from self._loads()
        yield f"Set VoltageBases=[{' '.join(f'{each:g}' for each in sorted(set(self._kv.values())))}]"
        yield "CalcVoltageBases"

    def _line(self, section: Section, phases: str = "") -> Iterator[str]:
        """With `phases`, it is the jumper of those in a bank of regulators."""
        own, z = phases or section.phases or "abc", self._ohms(section)
        start = f"New Line.{self._name(section)} phases={len(own)} {self._ends(section, own)}"
        if section.kind != "line" or (section.doubtful and np.abs(z.diagonal()).min() < np.max(section.r_sd)):
            why = " ! Its impedance is not known." * (section.kind == "line")
            yield f"{start} switch=yes r1={_STIFF:g} r0={_STIFF:g} x1=0 x0=0 c1=0 c0=0 length=1{why}"
        else:
            r, x, c = map(_triangle, (z.real, z.imag, np.zeros(z.shape)))
            yield f"{start} length=1 units=none rmatrix={r} xmatrix={x} cmatrix={c}"

    def _regulator(self, section: Section) -> Iterator[str]:
        """One single-phase transformer for each phase, or with three wires two in open delta."""
        ratios, kv = section.ratios or dict.fromkeys(section.phases or "abc", 1.0), self._kv[section.from_bus]
        ratios = dict.fromkeys("abc", ratios["positive"]) if "positive" in ratios else ratios
        if "ab" in ratios:  # The voltage that no regulator sets has a ratio between the other two's.
            free = sorted(ratios, key=ratios.__getitem__)[1]
            common = next(phase for phase in "abc" if phase not in free)
            ratios = {pair.replace(common, "") + common: ratio for pair, ratio in ratios.items() if pair != free}
            yield from self._line(section, common)
        for across, ratio in ratios.items():
            rated, ends = kv if len(across) > 1 else kv / np.sqrt(3), (section.from_bus, section.to_bus)
            yield (
                f"New Transformer.{self._name(section)}_{across} phases=1"
                f" buses=[{' '.join(self._at(end, across) for end in ends)}]"
                f" kvs=[{rated:.6g} {rated:.6g}] kvas=[1000 1000] xhl={100 * _STIFF / rated**2:.3g} %rs=[0 0] ppm=0"
                f" taps=[1 {ratio:.6f}] maxtap=1.2 mintap=0.8"
            )

    def _transformer(self, section: Section) -> Iterator[str]:
        """Its rating is not known. 1 MVA is only the base of the percentages."""
        high, low = sorted((section.from_bus, section.to_bus), key=lambda bus: -self._kv[bus])
        phases, hour, z = section.phases or "abc", round((section.shift_deg or 0) / 30) % 12, self._ohms(section)
        if len(phases) == 2 or hour % 4 == 2:
            raise StreamidError(f"the windings of the transformer {high}–{low} have no form in an OpenDSS script")
        turns = np.exp(2j * np.pi / 3 * np.arange(len(z)))
        kv = self._kv[low] / (np.sqrt(3) if len(phases) == 1 else 1)
        percent = 100 * (turns @ z @ turns.conj()) / len(z) / kv**2
        if section.doubtful and abs(percent) < 100 * np.max(section.r_sd) / kv**2:
            percent = 1 + 5j
            yield "! The next transformer carries no load, so its impedance is not known."
        conns = "delta wye" if hour % 2 else "wye wye" if section.passes_zero_sequence is not False else "delta delta"
        first = (hour + 1) // 4 % 3 * (len(phases) == 3)  # Each 120° more is the next phase of the primary.
        yield (
            f"New Transformer.{self._name(section)} phases={len(phases)} conns=[{conns}]"
            f" buses=[{self._at(high, phases[first:] + phases[:first])} {self._at(low, phases)}]"
            f" kvs=[{kv * (section.ratio or self._kv[high] / self._kv[low]):.7g} {kv:.7g}] kvas=[1000 1000]"
            f" xhl={percent.imag:.6g} %rs=[{percent.real / 2:.6g} {percent.real / 2:.6g}]"
            f" leadlag={'lead' if hour % 4 == 3 else 'lag'}"
        )

    def _shunts(self) -> Iterator[str]:
        for bus in self._names:
            nodes = {phase: self._result.shunts.get(self._node(bus, phase)) for phase in self._phases[bus]}
            for phase, each in nodes.items():
                if each and abs(y := complex(each.g, each.b)) > 3 * each.sd:
                    z, name = 1 / y, f"{self._names[bus]}_{phase}"
                    yield f"New Reactor.{name} phases=1 bus1={self._at(bus, phase)} r={z.real:.6g} x={z.imag:.6g}"

    def _loads(self) -> Iterator[str]:
        buses = list(self._names)
        drawn = (
            -np.array(
                [
                    [complex(p.p_w, p.q_var) if (p := self._points(bus).get(phase)) else 0 for phase in "abc"]
                    for bus in buses
                ]
            )
            / 1e3
        )
        for column, phase in zip(drawn.T, "abc", strict=True):
            if self._result.has_unmetered_load:
                column[0] = -column.sum()
                column[:] = (
                    spread_weights(self._result, buses, np.array([phase in self._phases[bus] for bus in buses]))
                    @ column
                )
        turns = np.exp(-2j * np.pi / 3 * np.arange(3))
        for bus, kva in list(zip(buses, drawn, strict=True))[1:]:
            kv, loads = self._kv[bus] / np.sqrt(3), dict(zip("abc", kva, strict=True))
            if self._floats[bus]:  # Without a neutral, the same currents flow between the phases.
                amperes = np.conj(kva / turns)
                between = (turns - np.roll(turns, -1)) * np.conj(amperes - np.roll(amperes, -1)) / 3
                kv, loads = self._kv[bus], dict(zip(("ab", "bc", "ca"), between, strict=True))
            for across, each in loads.items():
                if each and set(across) <= set(self._phases[bus]):
                    yield (
                        f"New Load.{self._names[bus]}_{across} phases=1 bus1={self._at(bus, across)} kv={kv:.6g}"
                        f" kw={each.real:.6g} kvar={each.imag:.6g} vminpu=0.7 vmaxpu=1.3"
                    )

    def _ohms(self, section: Section) -> Complex:
        z = np.array(section.r_ohm) + 1j * np.array(section.x_ohm)
        return z * np.eye(3) if self._is_balanced else z

    def _node(self, bus: str, phase: str) -> str:
        return bus if self._is_balanced else f"{bus}.{phase}"

    def _points(self, bus: str) -> dict[str, OperatingPoint]:
        return {phase: point for phase in "abc" if (point := self._result.operating_point.get(self._node(bus, phase)))}

    def _nominal(self, bus: str) -> float | None:
        return next((each.nominal_kv for each in self._points(bus).values()), None)

    def _name(self, section: Section) -> str:
        return f"{self._names[section.from_bus]}--{self._names[section.to_bus]}"

    def _at(self, bus: str, phases: str) -> str:
        return ".".join([self._names[bus], *(str("abc".index(phase) + 1) for phase in phases)])

    def _ends(self, section: Section, phases: str) -> str:
        return f"bus1={self._at(section.from_bus, phases)} bus2={self._at(section.to_bus, phases)}"


def _names(names: list[str]) -> dict[str, str]:
    """Such that no name can be read as a command, and none equals another but for its case."""
    found, taken = {}, Counter[str]()
    for name in dict.fromkeys(names):
        own = re.sub(r"[^A-Za-z0-9_]+", "_", name)
        taken[own.lower()] += 1
        found[name] = own if taken[own.lower()] == 1 else f"{own}-{taken[own.lower()]}"
    return found


def _triangle(matrix: np.ndarray) -> str:
    return f"[{' | '.join(' '.join(f'{each:.7g}' for each in row[: k + 1]) for k, row in enumerate(matrix))}]"
