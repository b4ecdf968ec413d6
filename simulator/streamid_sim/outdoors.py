"""The outdoor effects and their sizes, which are engineering assumptions and not measurements of a site."""

from dataclasses import dataclass

from streamid.errors import StreamidError

NOMINAL_HERTZ = 50
SEASONAL_SWING = 15  # kelvins; the usual size, which the preset leaves off

RANGES: dict[str, tuple[float, float]] = {
    "heating": (0, 50),
    "daily_swing": (0, 30),
    "seasonal_swing": (0, 40),
    "warmer": (-60, 60),
    "saturation": (0, 10),
    "clock_drift": (0, 1e-4),
    "voltage_drift": (0, 0.01),
    "taps": (0, 2.5),
    "capacitor": (0, 5),
    "gaps": (0, 24),
}


@dataclass(frozen=True, kw_only=True)
class Outdoors:
    """Zero switches an effect off."""

    heating: float = 0  # kelvins by which a line's peak current warms it
    daily_swing: float = 0  # kelvins, the amplitude of the ambient temperature over a day
    seasonal_swing: float = 0  # kelvins, its amplitude over a year
    warmer: float = 0  # kelvins by which its mean lies above 20 °C
    frequency: bool = False  # whether the lines' reactance follows the frequency
    saturation: float = 0  # the current transformers' errors at low load, as a multiple of the usual ones
    clock_drift: float = 0  # seconds, the standard deviation of each device's clock
    voltage_drift: float = 0  # the standard deviation of each voltage transformer's ratio
    taps: float = 0  # percent, one step of the source's tap changer
    capacitor: float = 0  # the bank's rating, as a multiple of its bus's mean reactive load
    gaps: float = 0  # how many a day, on average

    def __post_init__(self) -> None:
        for name, (least, most) in RANGES.items():
            if not least <= (size := getattr(self, name)) <= most:
                raise StreamidError(f"outdoors: {name}: expected {least:g} to {most:g}, got {size:g}")

    @property
    def moves_lines(self) -> bool:
        """Whether the lines' impedances depart from their rated values."""
        return bool(self.heating or self.daily_swing or self.seasonal_swing or self.warmer or self.frequency)


OUTDOORS = Outdoors(
    heating=15,
    daily_swing=6,
    frequency=True,
    saturation=1,
    clock_drift=100e-9,
    voltage_drift=1e-4,
    taps=0.625,
    capacitor=1,
    gaps=1,
)
