"""Where a three-phase model differs from a three-phase result.

Each section is held against the shortest path on file between its ends, entry by entry. First the switches are tried,
and what they leave unexplained is put down to the sections' impedances.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from streamid.arrays import Complex, Index, Mask, Real
from streamid.errors import StreamidError
from streamid.estimation.structure import positive_sequence
from streamid.formats.result import Difference, Result, Section
from streamid.planning.differences import (
    CLOSE,
    SIGNIFICANT,
    Comparison,
    in_ohms,
    sigmas_of,
    switch_positions,
    switched,
    tap_of_section,
)
from streamid.planning.model import Phased, PlanningModel
from streamid.planning.temperature import ALPHA, LINE_SPREAD, ON_FILE, WINDING_SPREAD, Common, common_temperature
from streamid.planning.tree import outwards

_MOST_SWITCHINGS = 4
_KEYS = "r_ohm", "x_ohm", "r_sd", "x_sd"
_NO_PATH = 1e6  # χ² of a section whose ends the model does not join in its phases


def compare_phases(result: Result, model: PlanningModel) -> Comparison:
    if not all(each.phased for each in model.elements):
        raise StreamidError("a three-phase result cannot be compared with a balanced model: give an OpenDSS one (.dss)")
    if not result.sections:
        raise StreamidError("the result has no sections to compare: estimate it again with this version")
    pairing, found = _Pairing(result, model), list[Difference]()
    now = pairing.match(np.array([each.closed for each in model.elements], bool))
    for _ in range(_MOST_SWITCHINGS):
        if not now.wrong or not (rivals := _best_switchings(pairing, now)):
            break
        gain = np.sum(now.squares.max(axis=(1, 2)) - rivals[0].squares.max(axis=(1, 2)))
        found, now = [*found, *switch_positions(model, now.closed, [each.closed for each in rivals], gain)], rivals[0]
    found += [*_wrong_sections(pairing, now), *_open_elements(model, now)]
    return Comparison(sorted(found, key=lambda each: -each.sigmas), now.common.celsius if now.common.lines else None)


@dataclass(frozen=True)
class _Match:
    """The model in one state of its switches."""

    closed: Mask  # of the elements
    paths: list[list[int]]  # each section's elements
    on_file: Complex  # (section, 4, 4), as in `_entries`, in ohms at 20 °C
    squares: Real  # the same shape: χ² of each entry
    common: Common
    unused: list[int]  # the elements that close a loop which the grid does not have

    @property
    def wrong(self) -> int:
        return int(np.sum(self.squares.max(axis=(1, 2)) > SIGNIFICANT)) + len(self.unused)

    @property
    def cost(self) -> float:
        """Like χ² where that is small. A large difference costs little more for being larger."""
        return float(SIGNIFICANT * (np.log1p(self.squares.max(axis=(1, 2)) / SIGNIFICANT).sum() + len(self.unused)))


class _Pairing:
    """Doubtful sections, and regulators, have nothing to be compared by. They only say what is connected."""

    def __init__(self, result: Result, model: PlanningModel) -> None:
        self.model, self._result = model, result
        self.parts: list[Phased] = [each.phased for each in model.elements if each.phased]
        self.ends: Index = np.array([each.ends for each in model.elements], int).reshape(-1, 2)
        self._meters = dict(zip(result.meters, model.find(list(result.meters)), strict=True))
        self.sections = result.sections
        self.counts = np.array([not each.doubtful and each.kind != "regulator" for each in self.sections])
        r, x, r_sd, x_sd = (np.array([_entries(each, key) for each in self.sections]) for key in _KEYS)
        self.z, self._variances = r + 1j * x, (r_sd**2, x_sd**2)
        self._phases = np.array([[phase in (each.phases or "") for phase in "abc"] for each in self.sections])
        # A line may end at either side of a switch, or at a bus that may be an unloaded end.
        self._twins = {end: [end] for each in self.sections for end in (each.from_bus, each.to_bus)}
        for each in self.sections:
            if each.kind == "switch" or (each.doubtful and {each.from_bus, each.to_bus} & set(result.junctions)):
                group = list(dict.fromkeys(self._twins[each.from_bus] + self._twins[each.to_bus]))
                self._twins |= dict.fromkeys(group, group)

    def match(self, closed: Mask) -> _Match:
        distance, before = self._routes(closed)
        place = self._places(distance)
        element = {frozenset(self.ends[k].tolist()): k for k in np.flatnonzero(closed).tolist()}

        def path(a: int, b: int) -> list[int]:
            buses = [b]
            while before[a, buses[-1]] >= 0:
                buses.append(before[a, buses[-1]])
            return [element[frozenset(pair)] for pair in pairwise(buses[::-1])]

        paths = []
        for each in self.sections:
            a, b = (self._twins[end] for end in (each.from_bus, each.to_bus))
            pairs = [(each.from_bus, each.to_bus)] if a is b else [(x, y) for x in a for y in b]
            paths.append(path(*min(((place[x], place[y]) for x, y in pairs), key=distance.__getitem__)))
        on_file, per_kelvin, spread = map(np.array, zip(*map(self._in_series, paths, self._phases), strict=True))
        common, squares = self._squares(on_file, per_kelvin, spread)
        for k, (each, elements) in enumerate(zip(self.sections, paths, strict=True)):
            is_cut = np.isinf(distance[place[each.from_bus], place[each.to_bus]])
            lacks = each.kind == "line" and not all(self.parts[j].phases[_positions(each)].all() for j in elements)
            squares[k] = _NO_PATH if is_cut or (lacks and self.counts[k]) else squares[k] * self.counts[k]
        return _Match(closed, paths, on_file, squares, common, self._unused(closed, paths))

    def switchings(self, closed: Mask) -> Iterator[Mask]:
        """The states with one element closed, alone or with one in its loop opened."""
        every, (_, before) = np.arange(len(closed)), self._routes(closed)
        for k in np.flatnonzero(~closed):
            yield closed ^ (every == k)
            a, b = self.ends[k]
            while (previous := before[a, b]) >= 0:
                yield closed ^ ((every == k) | closed & (np.sort(self.ends) == sorted((previous, b))).all(axis=1))
                b = previous

    def _routes(self, closed: Mask) -> tuple[Real, Index]:
        ohms, count = np.array([abs(1 / each.y) for each in self.model.elements]), len(self.model.buses)
        graph = coo_array((ohms[closed], self.ends[closed].T.astype(np.int32)), (count, count))
        return dijkstra(graph, directed=False, return_predecessors=True)

    def _places(self, distance: Real) -> dict[str, int]:
        """A hidden junction is the bus on file that is nearest to a meter in each of its directions."""
        place = dict(self._meters)
        for junction in self._twins.keys() - place.keys():
            direction: dict[str, str] = {}
            for near, far, _ in outwards(self.sections, junction):
                direction[far] = direction.get(near, far)
            firsts = {way: bus for bus, way in reversed(direction.items()) if bus in self._meters}
            place[junction] = int(
                np.nan_to_num(distance[[self._meters[bus] for bus in firsts.values()]], posinf=1e9).sum(axis=0).argmin()
            )
        return place

    def _in_series(self, path: list[int], phases: Mask) -> tuple[Complex, Real, float]:
        """The path's ohms at its lowest voltage, its conductors' ohms per kelvin, and the kelvins of its own heat."""
        z, spread, ends = np.zeros((3, 3), complex), LINE_SPREAD, self.ends[path]
        for step, k in enumerate(path):
            if self.model.elements[k].kind == "transformer" and not self.parts[k].is_regulator:
                spread = WINDING_SPREAD
                rises = (
                    ends[step, 0] in ends[step + 1]
                    if step + 1 < len(path)
                    else step and ends[step, 1] in ends[step - 1]
                )
                path = path[::-1] if rises else path
                break
        for k in path:
            part = self.parts[k]
            z = z + part.z if part.is_regulator else part.ratio @ z @ part.ratio.T + part.z
        mutual = (z.real.sum() - z.real.trace()) / max(np.count_nonzero(z) - np.count_nonzero(z.diagonal()), 1)
        z = block_diag(z, positive_sequence(z, phases))
        return z, ALPHA * np.diag(np.maximum(z.real.diagonal() - [mutual, mutual, mutual, 0], 0)), spread

    def _squares(self, on_file: Complex, per_kelvin: Real, spread: Real) -> tuple[Common, Real]:
        """The conductors warm. Whether the path through the earth and the neutral does is left open."""
        of_r, of_x = self._variances
        off, diagonal = self.z - on_file, np.diagonal(of_r, axis1=1, axis2=2)
        surest = np.where(diagonal > 0, diagonal, np.inf).argmin(axis=1)
        excess, slope, noise = (each[np.arange(len(off)), surest, surest] for each in (off.real, per_kelvin, of_r))
        votes = self.counts & (slope > 0) & (spread == LINE_SPREAD)
        warming, noise, excess = (LINE_SPREAD * slope[votes]) ** 2, noise[votes], excess[votes] / slope[votes]
        common = common_temperature(ON_FILE + excess, warming / (warming + noise))
        common = common if common.is_plausible else Common()
        kelvins, spread = common.celsius - ON_FILE, spread[:, None, None]
        of_return = (kelvins**2 + spread**2) * (ALPHA * on_file.real - per_kelvin) ** 2
        squares = (off.real - kelvins * per_kelvin) ** 2 / (of_r + (spread * per_kelvin) ** 2 + of_return + 1e-30)
        return common, (squares + off.imag**2 / (of_x + of_return + 1e-30)) * (of_r > 0)

    def _unused(self, closed: Mask, paths: list[list[int]]) -> list[int]:
        """Between few meters, a loop on file may lie within one section, or beside it. So only single lines count."""
        used = np.isin(np.arange(len(closed)), [k for path in paths for k in path])
        count = len(self.model.buses)
        island = connected_components(coo_array((used[used], self.ends[used].T), (count, count)), directed=False)[1]
        is_joined = island[self.ends[:, 0]] == island[self.ends[:, 1]]
        return [
            int(k)
            for k in np.flatnonzero(
                closed & ~used & is_joined & np.isin(self.ends, [*self._meters.values()]).all(axis=1)
            )
        ]


def _positions(section: Section) -> list[int]:
    return ["abc".index(phase) for phase in section.phases or ""]


def _entries(section: Section, key: str) -> Real:
    """(4, 4): its matrix over a, b and c, and last on the diagonal the positive sequence's value."""
    entries = np.zeros((4, 4))
    entries[np.ix_(*[_positions(section)] * 2)] = getattr(section, key)
    entries[3, 3] = getattr(section, key.replace("_", "1_")) or 0
    return entries


def _best_switchings(pairing: _Pairing, now: _Match) -> list[_Match]:
    """The best first. It must put two differences right, or be a section itself: one could be matched by chance."""

    def is_better(each: _Match) -> bool:
        needed = 1 if np.flatnonzero(each.closed & ~now.closed).tolist() in each.paths else 2
        return each.wrong <= now.wrong - needed and each.cost < now.cost - SIGNIFICANT / 2

    better = sorted(filter(is_better, map(pairing.match, pairing.switchings(now.closed))), key=lambda each: each.cost)
    return [each for each in better if each.cost < better[0].cost + CLOSE]


def _open_elements(model: PlanningModel, now: _Match) -> Iterator[Difference]:
    for element in (model.elements[k] for k in now.unused):
        kind, text = switched(element)
        a, b = (model.buses[end] for end in element.ends)
        yield Difference(kind, (a, b), [element.name], sigmas_of(SIGNIFICANT), f"{element.name} {text}")


def _wrong_sections(pairing: _Pairing, now: _Match) -> Iterator[Difference]:
    for k, (section, path) in enumerate(zip(pairing.sections, now.paths, strict=True)):
        ends, elements = (section.from_bus, section.to_bus), [pairing.model.elements[j] for j in path]
        names, subject = [each.name for each in elements], f"the section {section.from_bus}–{section.to_bus}"
        if (square := now.squares[k].max()) == _NO_PATH or (square > SIGNIFICANT and not path):
            text = f"{subject} has the phases {section.phases} in the grid, but no such path on file"
            yield Difference("missing", ends, names, sigmas_of(square), text)
        elif square > SIGNIFICANT:
            p, q = divmod(int(now.squares[k].argmax()), 4)
            entry = "positive-sequence impedance" if p == 3 else f"self impedance of phase {'abc'[p]}"
            entry = entry if p == q else f"mutual impedance of phases {'abc'[p]} and {'abc'[q]}"
            on_file, found = in_ohms(now.on_file[k, p, q]), in_ohms(pairing.z[k, p, q])
            text = f"{subject} has a {entry} of {on_file} on file, but {found} in the grid; on file it is "
            yield Difference("impedance", ends, names, sigmas_of(square), text + ", ".join(names))
        yield from tap_of_section(section, [each for each in elements if each.kind == "transformer" == section.kind])
