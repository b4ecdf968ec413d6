"""Everything about a feed but its grid."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

import numpy as np

from streamid_sim.outdoors import Outdoors
from streamid_sim.scenario import Step

Placement = int | tuple[str, ...]  # so many loaded buses at random, or these


class Stream(IntEnum):
    """Each has random numbers of its own, so switching one effect leaves the others as they are.

    Delivery and the three-phase grid use 3 and 4.
    """

    SETUP = 0
    NOISE = 1
    DAYS = 2
    TYPICAL_DAY = 5
    TAPS = 6
    SATURATION = 7
    CLOCKS = 8
    VOLTAGE_DRIFT = 9
    GAPS = 10
    METERS = 11


@dataclass(frozen=True, kw_only=True)
class Conditions:
    seed: int = 0
    start: float = 1_767_225_600  # 2026-01-01T00:00:00Z
    rate: float = 50  # frames a second that the devices measure
    every: float | None = None  # send one average of this many seconds in place of the frames
    step: float = 60  # seconds between load flows; frames in between are interpolated
    profile: Literal["households", "white"] = "households"
    solar: float = 0.25  # the share of loaded buses that get solar panels, if the network has none
    slack_sd: float = 0.005
    frequency_offset: float = 0.017  # hertz
    frequency_sd: float = 0.02
    noise: float = 1e-4  # of each measured frame: relative in magnitude, radians in angle
    wander: float = 0  # the standard deviation of each channel's slow error, in the same terms
    transformer_class: float = 0  # percent
    junctions: bool = False  # whether buses without injection have a μPMU
    meters: Placement | None = None  # that see an injection, besides the source's. Default: every load has one,
    through: Placement = 0  # unless there are some that see the current in the line
    scenario: tuple[Step, ...] = ()
    outdoors: Outdoors = Outdoors()  # noqa: RUF009 (it is frozen)

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, *stream])
