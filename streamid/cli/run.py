"""`streamid run`: the daemon."""

import asyncio
import logging
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamid.config import load_config
from streamid.errors import StreamidError


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"


def run(
    config: Annotated[Path, typer.Option(help="The configuration file.", metavar="FILE")],
    log_level: Annotated[LogLevel, typer.Option(help="How much to log.")] = LogLevel.info,
) -> None:
    """Read phasors from Kafka, and publish Y and health metrics, until SIGTERM or Ctrl-C."""
    settings = load_config(config)
    if settings.kafka is None:
        raise StreamidError(f'{config}: kafka.bootstrap: this key is required, such as "127.0.0.1:9092" under [kafka]')
    from streamid.service.daemon import serve
    from streamid.service.logs import configure_logging

    configure_logging(logging.getLevelNamesMapping()[log_level.upper()])
    asyncio.run(serve(settings.kafka, settings.http, settings.feeders))
