"""`streamid bridge`."""

import asyncio
import logging
from pathlib import Path
from typing import Annotated

import typer

from streamid.cli.common import kafka_of
from streamid.config import DeviceConfig, load_config
from streamid.errors import StreamidError, quoted


def bridge(config: Annotated[Path, typer.Option(help="The configuration file.", metavar="FILE")]) -> None:
    """Feed Kafka from PMUs or concentrators that speak IEEE C37.118.2, until SIGTERM or Ctrl-C."""
    settings = load_config(config)
    if not settings.devices:
        raise StreamidError(f'{config}: devices: expected a table such as [devices.pdc] with address = "HOST:4712"')
    _check_idcodes(settings.devices, config)
    from streamid.service import bridge, logs

    logs.configure_logging(logging.INFO)
    asyncio.run(bridge.bridge(kafka_of(settings, config), settings.devices))


def _check_idcodes(devices: dict[str, DeviceConfig], config: Path) -> None:
    """In Kafka, nothing but the ID code tells the frames of one feeder's devices apart."""
    owners: dict[tuple[str, int], str] = {}
    for name, device in devices.items():
        is_known = device.format == "c37118" and device.protocol != "udp-listen"
        if is_known and (other := owners.setdefault((device.feeder, device.idcode), name)) != name:
            raise StreamidError(
                f"{config}: devices.{name}.idcode: {quoted(other)} has the ID code {device.idcode} too, so the daemon"
                ' could not tell their frames apart: give one device another, or set format = "json"'
            )
