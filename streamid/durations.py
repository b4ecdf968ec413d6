"""Spans of time as people write them."""

import re

_UNITS = {"d": 86400.0, "h": 3600.0, "m": 60.0, "s": 1.0, "ms": 0.001}
_PART = r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d)\s*"


class Duration(float):
    """Seconds. In a configuration file or a flag it is written with a unit, such as "15m"."""


def parse_duration(text: object) -> Duration:
    """Read "500ms", "60s", "15m", "1h30m", "7d" or "1/120s"."""
    if isinstance(text, str) and (fraction := re.fullmatch(r"\s*(\d+)/([1-9]\d*)\s*s\s*", text)):
        return Duration(int(fraction[1]) / int(fraction[2]))
    if not isinstance(text, str) or not re.fullmatch(rf"\s*(?:{_PART})+", text):
        raise ValueError(f'expected a duration with a unit, such as "500ms", "60s", "15m", "2h" or "7d", got {text!r}')
    return Duration(sum(float(number) * _UNITS[unit] for number, unit in re.findall(_PART, text)))


def format_duration(seconds: float) -> str:
    """A rough span in the largest unit that fits."""
    unit = next((unit for unit, size in _UNITS.items() if seconds >= size), "ms")
    return f"{seconds / _UNITS[unit]:.3g} {'min' if unit == 'm' else unit}"
