"""A model on file as the elements that a comparison can blame, and how the meters' buses are found in it."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from streamid.arrays import Complex, Index, Mask
from streamid.errors import StreamidError, listed, quoted
from streamid.planning.temperature import ALPHA

# A switch has no impedance to speak of. An `impedance` is neither line nor transformer, as a series reactor.
Kind = Literal["line", "transformer", "impedance", "switch", "unknown"]

LARGEST_MIB = 128  # of a file
_HOW_TO_MAP = "`--bus METER=BUS`, or with `model_bus` in the bus's table of the configuration"


@dataclass(frozen=True)
class Phased:
    """An element in three phases: V_far = ratio V_near − z f, with matrices over a, b and c."""

    phases: Mask
    z: Complex
    ratio: Complex
    is_regulator: bool


class TapStep(NamedTuple):
    position: float
    ratio: complex
    y: complex


@dataclass(frozen=True)
class Tap:
    position: float  # on file
    steps: list[TapStep]  # the element at two or more positions

    def at(self, ratio: float) -> TapStep:
        """The element where its ratio has this magnitude, by a power law through the two nearest steps."""
        a, b = sorted(self.steps, key=lambda each: abs(abs(each.ratio) - ratio))[:2]
        share = math.log(ratio / abs(a.ratio)) / math.log(abs(b.ratio / a.ratio))
        position = a.position + share * (b.position - a.position)
        return TapStep(position, a.ratio * (b.ratio / a.ratio) ** share, a.y * (b.y / a.y) ** share)


@dataclass(frozen=True)
class Element:
    """A series admittance at `ends[1]`, behind an ideal transformer at `ends[0]`."""

    name: str
    kind: Kind
    ends: tuple[int, int]
    y: complex
    closed: bool
    has_switch: bool = False
    ratio: complex = 1
    tap: Tap | None = None
    alpha: float = ALPHA  # per kelvin, the share by which the resistance rises from its value at 20 °C
    phased: Phased | None = None
    is_equivalent: bool = False  # It is part of an equivalent circuit, so its R and X may be negative.

    @property
    def ohms_per_kelvin(self) -> float:
        return self.alpha * (1 / self.y).real if self.y else 0


@dataclass(frozen=True)
class PlanningModel:
    buses: list[str]
    aliases: dict[str, list[int]]  # the buses that answer to each name
    elements: list[Element]
    shunts: Complex | None = None  # siemens from each bus to earth, with the switches as on file
    ignores_case: bool = False  # as OpenDSS does. The aliases are then in lower case.
    mapped: Mapping[str, str] = field(default_factory=dict)  # for a meter's bus, what the model calls it

    @cached_property
    def nodes(self) -> Index:
        """For each bus a number, which it shares with the buses that closed switches join it to."""
        return self._islands(each for each in self.elements if each.kind == "switch")

    def _islands(self, elements: Iterable[Element]) -> Index:
        joined = np.array([each.ends for each in elements if each.closed], np.int32)
        graph = coo_array((np.ones(len(joined)), joined.reshape(-1, 2).T), (len(self.buses),) * 2)
        return connected_components(graph, directed=False)[1]

    def find(self, names: Sequence[str]) -> list[int]:
        """The bus of each meter."""
        wanted = [self.mapped.get(name, name) for name in names]
        alike = {self._plain(name): own for name, own in self.aliases.items()}
        choices = [self.aliases.get(name) or alike.get(self._plain(name), []) for name in wanted]
        if missing := [name for name, own in zip(wanted, choices, strict=True) if not own]:
            near = get_close_matches(missing[0], self.buses) or self.buses
            raise StreamidError(
                f"the model has no bus named {listed(map(quoted, missing))} (it has {listed(map(quoted, near), 3)})."
                f" Give the model's name for a meter's bus with {_HOW_TO_MAP}"
            )
        meter_at: dict[int, str] = {}
        for name, own in zip(names, choices, strict=True):
            if len(set(self.nodes[own])) > 1:
                twins = listed(quoted(self.buses[k]) for k in own)
                raise StreamidError(f"{quoted(name)} could be any of the model's {twins}. Pick one with {_HOW_TO_MAP}")
            if (other := meter_at.setdefault(own[0], name)) != name:
                bus = quoted(self.buses[own[0]])
                raise StreamidError(f"{quoted(other)} and {quoted(name)} cannot both be the model's bus {bus}")
        return [own[0] for own in choices]

    def _plain(self, name: str) -> str:
        """Without the differences that nobody sees, as between two encodings of an accent or two kinds of space."""
        return unicodedata.normalize("NFKC", name.lower() if self.ignores_case else name).strip()

    def joined_to(self, meters: Sequence[str]) -> "PlanningModel":
        """Without the islands that have no meter. No change of a single element makes one of those show in Y."""
        island = self._islands(self.elements)
        kept = np.flatnonzero(np.isin(island, island[self.find(meters)])).tolist()
        place = {bus: k for k, bus in enumerate(kept)}
        return replace(
            self,
            buses=[self.buses[bus] for bus in kept],
            aliases={name: [place[bus] for bus in own if bus in place] for name, own in self.aliases.items()},
            elements=[
                replace(each, ends=(place[each.ends[0]], place[each.ends[1]]))
                for each in self.elements
                if place.keys() >= set(each.ends)
            ],
            shunts=None if self.shunts is None else self.shunts[kept],
        )

    def with_names_of(self, meters: Sequence[str]) -> "PlanningModel":
        """With each meter's bus, and those that closed switches join to it, called as the result calls them."""
        own = dict(zip(self.find(meters), meters, strict=True))
        joined = {self.nodes[k]: name for k, name in own.items()}
        buses = [own.get(k, joined.get(self.nodes[k], name)) for k, name in enumerate(self.buses)]
        return replace(self, buses=buses)
