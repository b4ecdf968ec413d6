"""`streamid simulate`: a feed with a known Y, to Kafka or a file."""

import asyncio
import json
import math
import time
from collections.abc import Iterable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streamid.cli.common import check_output, duration_flag, file_errors, kafka_of, needs_extra, progress_bar, time_flag
from streamid.config import KafkaConfig, load_config, parse_section
from streamid.errors import StreamidError, quoted
from streamid.formats.drops import Drops

if TYPE_CHECKING:
    from streamid_sim.delivery import Timed
    from streamid_sim.feed import Block


class Profile(StrEnum):
    households = "households"
    white = "white"


def _share(text: str) -> object:
    return Option(min=0, max=1, help=text)


def simulate(
    network: Annotated[
        str,
        Option(
            help="A pandapower JSON file, ieee33, cigre_mv, cigre_mv_meshed, or a random feeder of N buses: overhead-N, cable-N, lv-N."
        ),
    ] = "ieee33",
    scenario: Annotated[Path | None, Option(help="A TOML file of switching operations and faults.")] = None,
    replay: Annotated[Path | None, Option(help="Send this recorded file to Kafka in place of a simulation.")] = None,
    out: Annotated[Path | None, Option(help="Write a .csv or .jsonl file.")] = None,
    bootstrap: Annotated[str | None, Option(help="Write to Kafka at HOST:PORT.")] = None,
    config: Annotated[Path | None, Option(help="Write to the broker and input topic of this configuration.")] = None,
    topic: Annotated[str, Option(help="The topic, with --bootstrap.")] = "phasors",
    feeder: Annotated[str | None, Option(help="The messages' key. Default: the network's or file's name.")] = None,
    truth: Annotated[Path | None, Option(help="Where to write the true Y. Default: NAME.truth.json.")] = None,
    speed: Annotated[str, Option(help="To Kafka: a multiple of real time, or 'max'.")] = "1",
    duration: Annotated[str | None, Option(help="Such as 90m or 7d. Default: to Kafka, no end.")] = None,
    start: Annotated[str | None, Option(help="RFC 3339. Default: now for Kafka, 2026-01-01 for a file.")] = None,
    seed: Annotated[int, Option(min=0, help="The same seed and start give the same feed.")] = 0,
    rate: Annotated[float, Option(min=0.001, max=120, help="Frames a second.")] = 50,
    every: Annotated[str | None, Option(help="Send one average of this span, such as 60s, not each frame.")] = None,
    step: Annotated[str, Option(help="The time between load flows.")] = "60s",
    profile: Annotated[Profile, Option(help="How the loads vary.")] = Profile.households,
    solar: Annotated[float, _share("The share of loads given solar panels, if the network has none.")] = 0.25,
    slack_sd: Annotated[float, Option(min=0, max=0.1, help="How far the slack voltage wanders; 0 fixes it.")] = 0.005,
    frequency_offset: Annotated[float, Option(help="The mean distance from nominal frequency, in Hz.")] = 0.017,
    frequency_sd: Annotated[float, Option(min=0, help="How far the frequency drifts, in Hz.")] = 0.02,
    noise: Annotated[float, _share("Each frame's relative noise.")] = 1e-4,
    transformer_class: Annotated[float, Option(min=0, max=10, help="Instrument transformers' error, in %.")] = 0,
    junctions: Annotated[bool, Option("--junctions", help="Measure the buses without injection too.")] = False,
    concentrated: Annotated[bool, Option("--concentrated", help="One message a frame, not one a μPMU.")] = False,
    loss: Annotated[float, _share("The share of messages lost.")] = 0,
    late: Annotated[float, _share("The share of messages delayed.")] = 0,
    late_by: Annotated[str, Option(help="The longest delay.")] = "1s",
    duplicates: Annotated[float, _share("The share of messages sent twice.")] = 0,
    flagged: Annotated[float, _share("The share of messages that are wrong, and flagged so by STAT.")] = 0,
    jitter: Annotated[str, Option(help="The largest error of a timestamp.")] = "0ms",
) -> None:
    """Simulate the μPMUs of a pandapower network, or replay a recording."""
    if [out, bootstrap, config].count(None) != 2:
        raise StreamidError("expected one place to write to: --out FILE, --bootstrap HOST:PORT or --config FILE")
    kafka, factor = _broker(bootstrap, topic, config), _speed(speed)
    name = feeder or Path(replay or network).stem
    if replay:
        _replay(replay, kafka, name, factor)
        return
    if out:
        check_output(out, [Path(network)])
        _check_file_options(out, duration, late or duplicates or flagged or duration_flag("--jitter", jitter))
    truth = truth or (out.with_suffix(".truth.json") if out else Path(f"{name}.truth.json"))
    check_output(truth, [Path(network), *([out] if out else [])])
    seconds = _span("--duration", duration, 0.001) if duration else math.inf

    from streamid_sim import files
    from streamid_sim.delivery import Delivery, messages
    from streamid_sim.feed import Conditions, Feed
    from streamid_sim.scenario import load_scenario

    period = _span("--every", every, 1 / rate) if every else None
    conditions = Conditions(
        seed=seed,
        start=time_flag("--start", start)
        if start
        else Conditions.start
        if out
        else time.time() // (period or 1) * (period or 1),
        rate=rate,
        every=period,
        step=_span("--step", step, 1),
        profile=profile.value,
        solar=solar,
        slack_sd=slack_sd,
        frequency_offset=frequency_offset,
        frequency_sd=frequency_sd,
        noise=noise,
        transformer_class=transformer_class,
        junctions=junctions,
        scenario=load_scenario(scenario) if scenario else (),
    )
    delivery = Delivery(
        concentrated=concentrated,
        loss=loss,
        late=late,
        late_by=duration_flag("--late-by", late_by),
        duplicates=duplicates,
        flagged=flagged,
        jitter=duration_flag("--jitter", jitter),
    )
    with needs_extra("sim"):
        from streamid_sim.networks import load_network, to_grid
    feed = Feed(to_grid(load_network(network)), conditions)
    with file_errors():
        truth.write_text(json.dumps(feed.truth(seconds)) + "\n")
        print(f"Wrote the true Y of {len(feed.buses)} buses to {truth}", flush=True)
        blocks = _with_progress(feed.blocks(seconds), conditions.start, seconds)
        if out is None:
            print(f"For the daemon:\n\n[feeders.{json.dumps(name)}]\nbuses = {json.dumps(feed.buses)}\n", flush=True)
            _send(kafka, name, messages(blocks, feed.buses, delivery, seed), factor)
            return
        if out.suffix.lower() == ".csv":
            files.write_csv(out, blocks, feed.buses, delivery, seed)
        else:
            files.write_jsonl(out, messages(blocks, feed.buses, delivery, seed))
        print(f"Wrote {out} ({out.stat().st_size / 1e6:,.1f} MB)")


def _replay(path: Path, kafka: KafkaConfig | None, feeder: str, speed: float) -> None:
    from streamid_sim.files import replay

    drops = Drops()
    _send(kafka, feeder, replay(path, drops), speed)
    for reason in drops.counts:
        print(f"Dropped {drops.describe(reason)}")


def _send(kafka: KafkaConfig | None, feeder: str, batches: Iterator[list["Timed"]], speed: float) -> None:
    from streamid_sim.kafka import Pace, send

    if kafka is None:
        raise StreamidError("--replay: expected a broker to send to, by --bootstrap or --config")
    count = asyncio.run(send(kafka, feeder, batches, Pace(speed)))
    print(f"Sent {count:,} messages with the key {quoted(feeder)} to {kafka.input_topic}")


def _with_progress(blocks: Iterable["Block"], start: float, seconds: float) -> Iterator["Block"]:
    with progress_bar() as progress:
        task = progress.add_task("Simulating", total=seconds if seconds < math.inf else None)
        for block in blocks:
            yield block
            progress.update(task, completed=block.t[-1] - start)


def _broker(bootstrap: str | None, topic: str, config: Path | None) -> KafkaConfig | None:
    if config is None:
        return parse_section(KafkaConfig, {"bootstrap": bootstrap, "input_topic": topic}) if bootstrap else None
    return kafka_of(load_config(config), config)


def _check_file_options(out: Path, duration: str | None, faulty_delivery: float) -> None:
    if out.suffix.lower() not in (".csv", ".jsonl"):
        raise StreamidError(f"--out: expected a name that ends in .csv or .jsonl, got {quoted(out.name)}")
    if not duration:
        raise StreamidError("--duration: a file needs one, such as --duration 1d --every 60s")
    if faulty_delivery and out.suffix.lower() == ".csv":
        raise StreamidError("a CSV file cannot show --late, --duplicates, --flagged or --jitter: write .jsonl")


def _span(flag: str, text: str, least: float) -> float:
    if (seconds := duration_flag(flag, text)) < least:
        raise StreamidError(f"{flag}: expected at least {least:g}s, got {text}")
    return seconds


def _speed(text: str) -> float:
    try:
        if (speed := math.inf if text == "max" else float(text)) > 0:
            return speed
    except ValueError:
        pass
    raise StreamidError(f"--speed: expected a positive number or 'max', got {quoted(text)}")
