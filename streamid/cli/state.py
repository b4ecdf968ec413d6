"""`streamid state`: a feeder's stored state."""

import asyncio
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from streamid import snapshot
from streamid.cli.common import check_output, file_errors, kafka_of, pick_feeder, time_flag
from streamid.config import KafkaConfig, load_config
from streamid.errors import StreamidError
from streamid.tracking.feeder import Feeder

if TYPE_CHECKING:
    from streamid.service.store import Shelf

app = typer.Typer(no_args_is_help=True, help="Export, import or reset a feeder's stored state.", rich_markup_mode=None)
Value = TypeVar("Value")

ConfigFile = Annotated[Path, typer.Option(help="The daemon's configuration.", metavar="FILE")]
FeederName = Annotated[str | None, typer.Option(help="Which feeder, if there are several.")]
Partition = Annotated[int | None, typer.Option(min=0, help="Read the feeder from this partition, wherever it was.")]
Yes = Annotated[bool, typer.Option("--yes", help="Replace a stored state without asking.")]


@app.command("export")
def export_state(
    config: ConfigFile, out: Annotated[Path, typer.Option(help="The file to write.")], feeder: FeederName = None
) -> None:
    """Write the newest snapshot to a file."""
    from streamid.service import recovery

    check_output(out, [config])
    settings = load_config(config)
    kafka, (name, _) = kafka_of(settings, config), pick_feeder(settings, config, feeder)
    shelf = _run(kafka, _shelf(kafka, name))
    try:
        usable = recovery.choose(name, shelf)
    except StreamidError as error:
        raise StreamidError(f"feeder {name}: the stored state cannot be exported, since {error}") from None
    if not usable:
        raise StreamidError(f"feeder {name}: there is no stored state in {kafka.state_topic}")
    with file_errors():
        out.write_bytes(usable.snapshot)
    print(f"Wrote {out} ({len(usable.snapshot):,} bytes)")


@app.command("import")
def import_state(
    file: Annotated[Path, typer.Argument(help="A file from `streamid state export`.")],
    config: ConfigFile,
    feeder: FeederName = None,
    partition: Partition = None,
    yes: Yes = False,
) -> None:
    """Make a file the feeder's state. The input is then reread, and only what is newer is used."""
    settings = load_config(config)
    name, wanted = pick_feeder(settings, config, feeder)
    with file_errors():
        data = file.read_bytes()
    try:
        state = snapshot.restore(data, name, wanted)
    except StreamidError as error:
        raise StreamidError(f"{file} cannot be imported, since {error}") from None
    _replace(kafka_of(settings, config), state, partition, yes)


@app.command("reset")
def reset_state(
    config: ConfigFile,
    feeder: FeederName = None,
    since: Annotated[str | None, typer.Option(help="Use only data from this RFC 3339 time on.")] = None,
    partition: Partition = None,
    yes: Yes = False,
) -> None:
    """Forget what was learned, and learn anew from the oldest message that the broker still has."""
    settings = load_config(config)
    state = Feeder(*pick_feeder(settings, config, feeder))
    if since:
        state.timeline.skip_to(time_flag("--since", since))
    _replace(kafka_of(settings, config), state, partition, yes)


def _replace(kafka: KafkaConfig, state: Feeder, partition: int | None, yes: bool) -> None:
    from streamid.service import store
    from streamid.service.broker import started
    from streamid.service.problems import about_topic

    name = state.setup.name
    old = _run(kafka, _shelf(kafka, name)).own
    if old and not yes:
        typer.confirm(f"Feeder {name} has a stored state, which this deletes for good. Go on?", abort=True)
    epoch = max([int(time.time()), *(stored.header.epoch + 1 for stored in old if stored.header)])
    header = store.Header(epoch, 1, None if partition is None else store.Position(partition, 0))

    async def write() -> None:
        writer = store.Writer(kafka)
        with about_topic(kafka, kafka.state_topic):
            async with started(store.new_producer(kafka)) as producer:
                await writer.write(producer, name, header, snapshot.save(state))
                await writer.delete(producer, [key for stored in old for key in stored.keys])

    _run(kafka, write())
    print(f"Stored the state of feeder {name}, with {state.tally.windows:,} windows.")
    print("A daemon in which it was waiting takes it up within a minute. Restart one in which it is running.")


async def _shelf(kafka: KafkaConfig, name: str) -> "Shelf":
    from aiokafka.admin import AIOKafkaAdminClient
    from aiokafka.errors import KafkaError

    from streamid.service import store, topics
    from streamid.service.broker import client_options, create_topics, started

    await create_topics(kafka, {kafka.state_topic: topics.STATE})
    shelves = await store.read(kafka, {name})
    with suppress(KafkaError):
        async with started(AIOKafkaAdminClient(**client_options(kafka))) as admin:
            for flaw in await topics.flaws(admin, kafka, {kafka.state_topic}):
                print(f"warning: {flaw.text}", file=sys.stderr)
    return shelves[name]


def _run(kafka: KafkaConfig, work: Coroutine[Any, Any, Value]) -> Value:
    from aiokafka.errors import KafkaError

    from streamid.service.problems import describe

    try:
        return asyncio.run(work)
    except (KafkaError, TimeoutError) as error:
        raise StreamidError(describe(kafka, error)) from None
