"""`streamid bridge`."""

import asyncio
import logging
from pathlib import Path
from typing import Annotated

import typer

from streamid.cli.common import kafka_of
from streamid.config import load_config
from streamid.errors import StreamidError


def bridge(config: Annotated[Path, typer.Option(help="The configuration file.", metavar="FILE")]) -> None:
    """Feed Kafka from PMUs or concentrators that speak IEEE C37.118.2, until SIGTERM or Ctrl-C."""
    settings = load_config(config)
    if not settings.devices:
        raise StreamidError(f'{config}: devices: expected a table such as [devices.pdc] with address = "HOST:4712"')
    from streamid.service import bridge, logs

    logs.configure_logging(logging.INFO)
    asyncio.run(bridge.bridge(kafka_of(settings, config), settings.devices))
