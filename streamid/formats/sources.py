"""The channels that a reader looks for, and how their numbers are to be taken."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamid.arrays import Real


@dataclass(frozen=True)
class Sources:
    """Where the input does not say, `unit` gives volts or amperes, and `angle_unit` degrees."""

    names: tuple[str, ...]
    unit: Real
    angle_unit: Real

    @classmethod
    def plain(cls, names: Iterable[str]) -> "Sources":
        every = tuple(names)
        return cls(every, np.ones(len(every)), np.ones(len(every)))

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}
