"""From the channels that devices send to the currents and voltages of the model's nodes."""

import json
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streamid.arrays import Complex, Mask
from streamid.config import UNITS, BusConfig, ChannelConfig, FeederConfig
from streamid.config.feeder import key_of
from streamid.formats.sources import Sources

Formula = dict[str, complex]  # a sum of channels, each with its factor
_TURNS = {phase: np.exp(2j * np.pi / 3 * k) for k, phase in enumerate("abc")}


class ChannelMap:
    """Z = (I, V) as sums of channels. Across transformers it is referred to the first bus's voltage and phase."""

    def __init__(self, config: FeederConfig) -> None:
        self._config = config
        nodes = [(bus, phase) for bus in config.buses for phase in config.phases_of(bus)]
        self.choices = [self._choices(bus, kind, phase) for kind in "iv" for bus, phase in nodes]
        # A bus with the default names may send one phasor, or three for their positive sequence.
        ranked = ([each[k] for each in self.choices if len(each) > k] for k in (0, 1))
        names = tuple(dict.fromkeys(name for formulas in ranked for formula in formulas for name in formula))
        settings = [self._settings(name) for name in names]
        self.sources = Sources(
            names,
            np.array([UNITS[each.unit] for each in settings]),
            np.array([180 / np.pi if (each.angle_unit or config.angle_unit) == "rad" else 1 for each in settings]),
        )
        kv, shift = np.array([(config.of(bus).nominal_kv or 1, config.of(bus).shift_deg) for bus in config.buses]).T
        self.base: Complex = kv / kv[0] * np.exp(-1j * np.radians(shift - shift[0]))  # each bus's nominal voltage
        base = np.array([self.base[config.buses.index(bus)] for bus, _ in nodes])
        self._referral = np.append(base.conj(), 1 / base)
        self.reference = np.array([phase == nodes[0][1] for _, phase in nodes], float)  # whose sum sets a frame's angle
        self._is_plain = (self._referral == 1).all() and not any(own.has_through for own in config.bus.values())
        self._is_plain &= all(
            each[0] == {name: 1} for each, name in zip(self.choices, config.channel_names, strict=True)
        )
        self._matrices: dict[bytes, csr_array] = {}

    @property
    def description(self) -> str:
        """All that gives Z its meaning beyond the names of the buses; empty for the default channels."""
        if self._is_plain and (self.sources.unit == 1).all() and (self.sources.angle_unit == 1).all():
            return ""
        scale = dict(zip(self.sources.names, self.sources.unit.tolist(), strict=True))
        rows = [
            {name: f"{factor * referral * scale[name]:.9g}" for name, factor in each[0].items()}
            for each, referral in zip(self.choices, self._referral, strict=True)
        ]
        rows += [{bus: "through"} for bus in self._config.buses if self._config.of(bus).has_through]
        return json.dumps([rows, np.flatnonzero(self.sources.angle_unit != 1).tolist()], ensure_ascii=False)

    def width(self, highest: int) -> int:
        """The columns that it takes to hold the channels up to this one."""
        return len(self.choices) if self._is_plain and highest < len(self.choices) else len(self.sources.names)

    def apply(self, grid: Complex) -> Complex:
        """(frame, channel) to (frame, entry of Z), with NaN wherever a term is missing."""
        if self._is_plain and grid.shape[1] == len(self.choices):
            return grid
        return np.ascontiguousarray((self._matrix(np.count_nonzero(~np.isnan(grid), axis=0) > 0) @ grid.T).T)

    def unbalance(self, frame: Complex) -> float:
        """In one frame of channels: the sequences of the currents that are dropped, over the positive one."""
        if self._config.phases == "abc" or (self._is_plain and len(frame) == len(self.choices)):
            return 0.0
        phases = (self._phase_currents @ frame).reshape(-1, 3)
        phases = phases[~np.isnan(phases).any(axis=1)]
        positive, whole = np.linalg.norm(phases.sum(axis=1) / 3) ** 2, np.linalg.norm(phases) ** 2 / 3
        return float(np.sqrt(max(whole - positive, 0) / positive)) if positive else 0.0

    @cached_property
    def _phase_currents(self) -> csr_array:
        """(bus × phase, channel): the currents that are sent by phase, each turned onto phase a."""
        rows = np.zeros((len(self._config.buses), 3, len(self.sources.names)), complex)
        for bus, row, referral in zip(self._config.buses, rows, np.abs(self._referral), strict=False):
            own = self._config.of(bus)
            for phase in own.wired if (kind := own.current) and getattr(own, kind) is None else ():
                for name, factor in self._sum(own, bus, kind or "", phase).items():
                    row["abc".index(phase), self.sources.position[name]] = referral * _TURNS[phase] * factor
        return csr_array(rows.reshape(-1, rows.shape[2]))

    def missing(self, has: Sequence[bool]) -> list[str]:
        """The channels without which Z cannot be formed, given which of the sources exist."""
        present = dict(zip(self.sources.names, has, strict=True))
        lacking = (
            min(([name for name in formula if not present[name]] for formula in each), key=len) for each in self.choices
        )
        return list(dict.fromkeys(name for names in lacking for name in names))

    def _matrix(self, heard: Mask) -> csr_array:
        if (key := heard.tobytes()) not in self._matrices:
            position, rows = self.sources.position, np.zeros((len(self.choices), len(heard)), complex)
            for row, each in zip(rows, self.choices, strict=True):
                for name, factor in next(
                    (f for f in each if all(heard[position[name]] for name in f)), each[0]
                ).items():
                    row[position[name]] = factor
            self._matrices = dict(list(self._matrices.items())[-3:]) | {key: csr_array(rows * self._referral[:, None])}
        return self._matrices[key]

    def _settings(self, name: str) -> ChannelConfig:
        return self._config.channels.get(name, ChannelConfig())

    def _choices(self, bus: str, kind: str, phase: str) -> list[Formula]:
        own = self._config.of(bus)
        if kind == "i" and not (kind := own.current or ""):
            return [{}]
        if phase:
            return [self._sum(own, bus, kind, phase)]
        sequence: Formula = {}
        for each in own.wired:
            for name, factor in self._sum(own, bus, kind, each).items():
                share = _TURNS[each] / (len(own.wired) if kind == "v" else 3)
                sequence[name] = sequence.get(name, 0) + factor * share
        if any(getattr(own, key_of(kind, each)) for each in "abc"):
            return [sequence]
        return [self._sum(own, bus, kind)] if getattr(own, kind) else [self._sum(own, bus, kind), sequence]

    def _sum(self, own: BusConfig, bus: str, kind: str, phase: str = "") -> Formula:
        """A through current is turned, so that it counts into the grid like the loads behind it."""
        formula: Formula = {}
        for sign, name in own.terms(key_of(kind, phase)) or [(1, f"{bus}.{kind}{phase}")]:
            settings = self._settings(name)
            factor = (
                settings.ratio
                / (np.sqrt(3) if settings.line_to_line else 1)
                * np.exp(1j * np.radians(settings.shift_deg))
            )
            formula[name] = formula.get(name, 0) + (-sign if kind == "through" else sign) * complex(factor)
        return formula
