"""`streamid init`: look at a feed, and draft its configuration."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from rich import box
from rich.table import Table

from streamid.cli.common import (
    DateOrderFlag,
    RateFlag,
    StartFlag,
    TimeBaseFlag,
    ZoneFlag,
    file_errors,
    open_recording,
    plain_console,
    print_notes,
    time_options,
)
from streamid.config import FeederConfig, KafkaConfig, parse_section, read_toml
from streamid.errors import StreamidError, listed, quoted
from streamid.estimation.moments import RunningMoments
from streamid.estimation.through import through_signs
from streamid.formats.draft import Draft, draft_feeder, to_toml, without_file_names
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.survey import Seen, survey
from streamid.windows.average import averages
from streamid.windows.mapping import ChannelMap
from streamid.windows.timeline import Timeline

_MESSAGES = 20_000
_WINDOWS = 3600  # of a second or more, in which through currents are looked for

Reader = Callable[[Sources, Drops], Iterable[Frames]]


def init(
    files: Annotated[list[Path] | None, typer.Argument(help="Recordings of one feeder.", metavar="[FILE...]")] = None,
    out: Annotated[Path, typer.Option(help="The configuration to write.")] = Path("streamid.toml"),
    bootstrap: Annotated[str | None, typer.Option(help="Read a topic at HOST:PORT in place of files.")] = None,
    topic: Annotated[str, typer.Option(help="The topic, with --bootstrap.")] = "phasors",
    config: Annotated[Path | None, typer.Option(help="Read the topic of this file's [kafka], as for TLS.")] = None,
    feeder: Annotated[
        str | None, typer.Option(help="The feeder's name, or which of a topic's keys to look at.")
    ] = None,
    timezone: ZoneFlag = None,
    date_order: DateOrderFlag = None,
    start: StartFlag = None,
    time_base: TimeBaseFlag = None,
    rate: RateFlag = None,
) -> None:
    """List the channels of files or a topic, and write a configuration to edit."""
    if [bool(files), bool(bootstrap), bool(config)].count(True) != 1:
        raise StreamidError("expected one thing to read: files, --bootstrap HOST:PORT or --config FILE")
    if out.exists():
        raise StreamidError(f"{out} exists already: give another --out")
    if files:
        recording = open_recording(files, time_options(timezone, date_order, start, time_base, rate))
        name = feeder or "feeder"
        read: Reader = recording.read
        roles, blocks = recording.channels, len(files) + 1
        print_notes(recording)
    else:
        table = read_toml(config).get("kafka", {}) if config else {"bootstrap": bootstrap, "input_topic": topic}
        kafka = parse_section(KafkaConfig, table, "kafka.")
        (name, roles, read), bootstrap, topic = _from_topic(kafka, feeder), kafka.bootstrap, kafka.input_topic
        blocks = 1
    if not (seen := survey(_sample(read, blocks), roles)):
        raise StreamidError("no channel has a usable value")
    channels = without_file_names(seen, recording.has) if files else seen
    draft, signs = draft_feeder(channels), {}
    heard = {each.name for each in seen + channels}
    if silent := [name for name in roles if not heard & {name, name.partition(".")[2]}]:
        draft.remarks.append(
            f"Not used, since they have no usable value at the start of the feed: {listed(map(quoted, silent))}"
        )
    try:
        settings = _settings(draft, channels)
    except StreamidError as error:
        draft.remarks.append(f"The draft cannot be used as it is: {error}")
    else:
        signs = _through_currents(settings, len(channels), read)
    for bus, sign in signs.items():
        draft.take_as_through(bus, sign)
    with file_errors():
        out.write_text(to_toml(draft, name, bootstrap, topic), "utf-8")
    _print_channels(channels)
    if signs:
        print(f"Taken for the current in the line, and not for an injection: {listed(map(quoted, signs))}")
    for remark in draft.remarks:
        print(remark)
    print(f"Wrote {out}. Check each bus's channels and signs before you use it.")


def _print_channels(channels: list[Seen]) -> None:
    listing = Table("channel", "kind", "typical size", "frames a second", box=box.SIMPLE_HEAD)
    for each in channels:
        kind, unit = ("voltage", "V") if each.kind == "v" else ("current", "A")
        listing.add_row(
            each.name if each.name.isprintable() else quoted(each.name),
            kind,
            f"{each.magnitude:,.5g} {unit}",
            f"{each.rate:.3g}",
        )
    plain_console().print(listing)


def _sample(read: Reader, blocks: int) -> Callable[[Sources], Frames | None]:
    def sample(sources: Sources) -> Frames | None:
        parts = list(islice(read(sources, Drops()), blocks))
        return Frames.join(parts) if parts else None

    return sample


def _settings(draft: Draft, channels: list[Seen]) -> FeederConfig:
    """The draft, with a window of one frame, or of a second if that is longer."""
    period = max([1.0, *(1 / each.rate for each in channels if each.rate > 0)])
    table = draft.feeder | {"bus": draft.buses, "channels": draft.used_channels, "window": f"{period:.3f}s"}
    return parse_section(FeederConfig, table)


def _through_currents(config: FeederConfig, channels: int, read: Reader) -> dict[str, int]:
    """The buses whose current looks like one, with its sign, from the start of the feed."""
    mapping, drops, moments = ChannelMap(config), Drops(), RunningMoments.empty(2 * len(config.buses))
    timeline = Timeline(config.window, config.lateness, config.jitter, channels, drops)
    windows = (window.parts for frames in read(mapping.sources, drops) for window in timeline.push(frames))
    for mean in averages(islice(windows, _WINDOWS), mapping, config.jitter, drops):
        if mean.frames and not np.isnan(mean.z).any():
            moments.update(mean.z)
    return {config.buses[node]: sign for node, sign in through_signs(moments.read()).items()}


def _from_topic(kafka: KafkaConfig, feeder: str | None) -> tuple[str, dict[str, str | None], Reader]:
    from streamid.formats.values import ValueDecoder, channels_in
    from streamid.service.broker import sample_topic

    records = asyncio.run(sample_topic(kafka, _MESSAGES))
    keys = Counter(record.key.decode(errors="replace") for record in records if record.key)
    if not keys or (feeder and feeder not in keys):
        raise StreamidError(
            f"{kafka.input_topic}: no message of {feeder or 'any feeder'} (keys: {listed(map(quoted, keys)) or 'none'})"
        )
    name = feeder or keys.most_common(1)[0][0]
    print(f"Keys in {kafka.input_topic}: {listed(map(quoted, keys))}. Looking at {quoted(name)}.")
    values = [record.value for record in records if record.key == name.encode()]

    def read(sources: Sources, drops: Drops) -> list[Frames]:
        return [ValueDecoder(sources, drops).decode(values)]

    if not (kinds := channels_in(values)):
        raise StreamidError(
            f"{kafka.input_topic}: the oldest {len(values):,} messages of {quoted(name)} hold no JSON phasors, and no "
            "configuration frame of C37.118"
        )
    return name, kinds, read
