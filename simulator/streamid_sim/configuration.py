"""The configuration that a simulated feed needs."""

import json

from streamid.config.feeder import key_of
from streamid.formats.survey import default_buses
from streamid_sim.delivery import channel_names
from streamid_sim.feed import Feed


def feeder_section(name: str, feed: Feed) -> str:
    """As TOML."""
    phasing = feed.grid.phasing
    buses = default_buses(channel_names(feed.buses, bool(phasing)))
    lines = [f"[feeders.{json.dumps(name)}]", f"buses = {json.dumps(list(buses))}", *['phases = "abc"'] * bool(phasing)]
    settings: list[tuple[str, str, object]] = [(bus, "phases", own["phases"]) for bus, own in buses.items() if own]
    for channel in channel_names(feed.through, bool(phasing))[1::2]:
        bus, _, current = channel.rpartition(".")
        settings.append((bus, key_of("through", current[1:]), channel))
    if phasing and phasing.kv and len({phasing.kv[bus] for bus in buses}) > 1:
        settings += [(bus, "nominal_kv", phasing.kv[bus]) for bus in buses]
    if phasing and phasing.regulators:
        settings += [(far, "regulated_from", near) for near, far in phasing.regulators.buses]
    return "\n".join([*lines, *(f"bus.{json.dumps(bus)}.{key} = {json.dumps(value)}" for bus, key, value in settings)])
