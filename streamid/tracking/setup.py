"""A feeder's configuration in the terms of the estimation."""

import json
from functools import cached_property

import numpy as np

from streamid.arrays import Index, Mask, Real
from streamid.config import FeederConfig
from streamid.estimation.refined.layout import Layout
from streamid.windows.mapping import ChannelMap


class Setup:
    def __init__(self, name: str, config: FeederConfig, phases: Mask | None = None) -> None:
        """`phases` (bus, phase) are those that the buses truly have, if the meters' labels are wrong."""
        self.name, self.config, names = name, config, ("a", "b", "c") if config.phases == "abc" else ("",)
        labelled = np.array([[each in config.phases_of(bus) for each in names] for bus in config.buses])
        self.phases: Mask = labelled if phases is None else phases
        self._nodes = [(config.buses[bus], names[phase]) for bus, phase in np.argwhere(self.phases)]

    @property
    def identity(self) -> dict[str, str]:
        """The settings that give the stored numbers their meaning. A state cannot be used under others."""
        buses = json.dumps(self.config.nodes, ensure_ascii=False)
        return {"buses": buses, "window": f"{self.config.window:.9g}s", "channels": self.mapping.description}

    @cached_property
    def nodes(self) -> list[str]:
        return [f"{bus}.{phase}" if phase else bus for bus, phase in self._nodes]

    def named(self, pairs: Index) -> list[tuple[str, str]]:
        return [(self.config.buses[a], self.config.buses[b]) for a, b in sorted(pairs.tolist())]

    @cached_property
    def channels(self) -> tuple[str, ...]:
        """The entries of Z = (I, V), whichever channels they are formed from."""
        return tuple(f"{bus}.{kind}{phase}" for kind in "iv" for bus, phase in self._nodes)

    @cached_property
    def mapping(self) -> ChannelMap:
        return ChannelMap(self.config)

    @cached_property
    def layout(self) -> Layout:
        config, phases = self.config, self.phases
        metered = np.array(
            [config.of(bus).injection != "unmetered" or config.of(bus).has_through for bus in config.buses]
        )
        through, bus_of = np.array([config.of(bus).has_through for bus in config.buses]), np.nonzero(phases)[0]
        regulators = np.array([[*map(config.buses.index, pair)] for pair in config.regulators], int).reshape(-1, 2)
        return Layout(phases, metered[bus_of], self.mapping.base, *self._sensors(), through[bus_of], regulators)

    def _sensors(self) -> tuple[Real, Real]:
        """A sum of channels has the class of the worst. Its noise is configured under its own name, or learned."""
        config, classes, noise = self.config, [], []
        for name, choices in zip(config.channel_names, self.mapping.choices, strict=True):
            own = [config.channels[each] for each in (name, *choices[0]) if each in config.channels]
            classes.append(
                max(
                    (each.accuracy_class for each in own if each.accuracy_class is not None),
                    default=config.accuracy_class,
                )
            )
            noise.append(
                next(
                    (
                        each.noise
                        for each in own[: 2 if len(choices[0]) == 1 else name in config.channels]
                        if each.noise
                    ),
                    config.noise,
                )
            )
        return np.array(classes, float), np.array(noise, float)

    @property
    def decay(self) -> float:
        """What is left of the past after one more tuple."""
        return float(0.5 ** (self.config.window / self.config.half_life)) if self.config.half_life else 1.0
