"""`streamid run`: the daemon."""

import asyncio
import logging
import os
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from streamid.cli.common import kafka_of
from streamid.config import load_config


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
    kafka = kafka_of(settings, config)
    from streamid.service.daemon import serve
    from streamid.service.logs import configure_logging

    configure_logging(logging.getLevelNamesMapping()[log_level.upper()])
    asyncio.run(serve(kafka, settings.http, settings.feeders))
    logging.shutdown()
    os._exit(0)  # The state is saved, and a thread that is still estimating need not be waited for.
