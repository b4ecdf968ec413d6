"""A feeder's configuration in the terms of the estimation."""

import json
from functools import cached_property

import numpy as np

from streamid.config import FeederConfig
from streamid.estimation.refined.layout import Layout
from streamid.estimation.refined.problem import Sensors


class Setup:
    def __init__(self, name: str, config: FeederConfig) -> None:
        self.name, self.config = name, config

    @property
    def identity(self) -> dict[str, str]:
        """The settings that give the stored numbers their meaning. A state cannot be used under others."""
        return {"buses": json.dumps(self.config.buses, ensure_ascii=False), "window": f"{self.config.window:.9g}s"}

    @cached_property
    def channels(self) -> tuple[str, ...]:
        return self.config.channel_names

    @cached_property
    def layout(self) -> Layout:
        return Layout.single_phase(len(self.config.buses))

    @cached_property
    def sensors(self) -> Sensors:
        def setting(key: str) -> list[float]:
            own = (getattr(self.config.channels.get(name), key, None) for name in self.channels)
            return [getattr(self.config, key) if value is None else value for value in own]

        return Sensors(np.array(setting("accuracy_class"), float), np.array(setting("noise"), float))

    @property
    def decay(self) -> float:
        """What is left of the past after one more tuple."""
        return float(0.5 ** (self.config.window / self.config.half_life)) if self.config.half_life else 1.0
