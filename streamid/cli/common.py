"""What the commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated
from zoneinfo import ZoneInfo

import typer
from rich.console import Console
from rich.progress import Progress

from streamid.config import Config, FeederConfig, KafkaConfig
from streamid.durations import Duration, parse_duration
from streamid.errors import StreamidError, listed, quoted
from streamid.formats.messages import parse_time
from streamid.formats.times import TimeOptions, needs_order, parse_spelled, unix_time

if TYPE_CHECKING:
    from streamid.formats.files import Recording


class DateOrder(StrEnum):
    dmy = "dmy"
    mdy = "mdy"


Inputs = Annotated[
    list[Path],
    typer.Argument(help="CSV, Parquet, JSON Lines, COMTRADE, C37.118 or pcap files of one feeder.", metavar="FILE..."),
]
ZoneFlag = Annotated[
    str | None, typer.Option(help="The zone of times that have none, such as Europe/Zurich or +01:00.")
]
DateOrderFlag = Annotated[DateOrder | None, typer.Option(help="Whether 01/02/2026 has its day or its month first.")]
StartFlag = Annotated[str | None, typer.Option(help="When elapsed times began, such as 2026-01-14T13:00:00Z.")]
TimeBaseFlag = Annotated[int | None, typer.Option(min=1, help="The counts of a FRACSEC column in a second.")]
RateFlag = Annotated[float | None, typer.Option(help="Rows a second, for stamps that have lost their fractions.")]

_MOST_NOTES = 5


def time_options(
    zone: str | None, date_order: DateOrder | None, start: str | None, time_base: int | None, rate: float | None
) -> TimeOptions:
    if rate is not None and not 0 < rate <= 1000:
        raise StreamidError(f"--rate: expected the rows in a second, such as 30, got {rate:g}")
    options = TimeOptions(
        _zone(zone) if zone else None, date_order.value if date_order else None, None, time_base, rate
    )
    try:
        if start and needs_order(start) and not date_order:
            raise ValueError
        return replace(options, start=unix_time(parse_spelled(start, options), options.zone)) if start else options
    except ValueError:
        raise StreamidError(f"--start: expected a time such as 2026-01-14T13:00:00Z, got {quoted(start)}") from None


def _zone(name: str) -> tzinfo:
    try:
        return (datetime.strptime(name, "%z").tzinfo or UTC) if name[0] in "+-" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise StreamidError(
            f"--timezone: expected a name such as Europe/Zurich or UTC, or an offset such as +01:00, got {quoted(name)}"
        ) from None


def open_recording(files: list[Path], options: TimeOptions) -> "Recording":
    from streamid.formats.files import Recording

    return Recording(files, options)


def print_notes(recording: "Recording") -> None:
    """What was assumed in reading the files. A note that several files share is printed once."""
    files: dict[str, list[str]] = {}
    for note in recording.notes:
        file, _, text = note.partition(": ")
        files.setdefault(text, []).append(file)
    for text, own in list(files.items())[:_MOST_NOTES]:
        print(f"note: {listed(own, 1)}: {text}", file=sys.stderr)
    if len(files) > _MOST_NOTES:
        print(f"note: and {len(files) - _MOST_NOTES} more notes", file=sys.stderr)


def plain_console(stderr: bool = False) -> Console:
    """A console that prints names as they are, brackets and colons included."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def progress_bar() -> Progress:
    console = plain_console(stderr=True)
    console.quiet = not console.is_terminal  # Older versions of rich print a line even for a disabled bar.
    return Progress(console=console, transient=True, disable=not console.is_terminal)


def duration_flag(flag: str, text: str) -> Duration:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise StreamidError(f"{flag}: {error}") from None


class Phases(StrEnum):
    positive = "positive"
    abc = "abc"


def time_flag(flag: str, text: str) -> float:
    try:
        return parse_time(text)
    except ValueError:
        raise StreamidError(f"{flag}: expected a time such as 2026-01-01T00:00:00Z, got {quoted(text)}") from None


def kafka_of(config: Config, path: Path) -> KafkaConfig:
    if config.kafka is None:
        raise StreamidError(f'{path}: kafka.bootstrap: this key is required, such as "127.0.0.1:9092" under [kafka]')
    return config.kafka


def pick_feeder(config: Config, path: Path, name: str | None) -> tuple[str, FeederConfig]:
    if name is None and len(config.feeders) == 1:
        (name,) = config.feeders
    if name not in config.feeders:
        raise StreamidError(f"--feeder: expected one of the feeders in {path}: {listed(config.feeders)}")
    return name, config.feeders[name]


def check_output(path: Path, inputs: list[Path]) -> None:
    """Refuse, before any work is done, an output that cannot be written or would replace an input."""
    if path.is_dir():
        raise StreamidError(f"{path}: expected a file to write, but this is a folder")
    if not path.parent.is_dir():
        raise StreamidError(f"{path}: there is no folder {path.parent}")
    if path.resolve() in [source.resolve() for source in inputs]:
        raise StreamidError(f"{path}: this is an input, and would be overwritten")


@contextmanager
def file_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamidError(f"{error.filename or 'cannot write'}: {error.strerror}") from None
