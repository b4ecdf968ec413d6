"""`streamid simulate`: a feed with a known Y, to Kafka or a file."""

import asyncio
import json
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from streamid.cli.common import (
    Phases,
    check_output,
    duration_flag,
    file_errors,
    kafka_of,
    progress_bar,
    time_flag,
)
from streamid.config import KafkaConfig, load_config, parse_section, split_address
from streamid.errors import StreamidError, needs_extra, quoted
from streamid.formats.drops import Drops

if TYPE_CHECKING:
    from streamid_sim.delivery import Timed
    from streamid_sim.feed import Block
    from streamid_sim.outdoors import Outdoors
    from streamid_sim.raw import Concentrator


class Format(StrEnum):
    json = "json"
    c37118 = "c37118"


class Profile(StrEnum):
    households = "households"
    white = "white"


_NETWORK_HELP = (
    "A pandapower JSON file, an OpenDSS script (.dss), ieee33, cigre_mv, cigre_mv_meshed,"
    " or a random feeder of N buses: overhead-N, cable-N, lv-N."
)
_OUTDOORS_HELP = (
    "Switch on the effects below, except --seasonal-swing and --warmer, with class 0.5 transformers"
    " and noise of 1e-5 in a minute's average. Other flags override it."
)


def _share(text: str) -> object:
    return Option(min=0, max=1, help=text)


def _effect(text: str, unit: str, usual: float) -> object:
    return Option(metavar=f"on|off|{unit}", help=f"{text} 'on' is {usual:g}.")


def _placement(text: str) -> object:
    return Option(metavar="N|BUS,BUS", help=f"{text} A number picks loaded buses at random.")


def simulate(
    network: Annotated[str, Option(help=_NETWORK_HELP)] = "ieee33",
    scenario: Annotated[Path | None, Option(help="A TOML file of switching operations and faults.")] = None,
    replay: Annotated[Path | None, Option(help="Send this recorded file to Kafka in place of a simulation.")] = None,
    out: Annotated[Path | None, Option(help="Write a .csv, .jsonl or .c37 file.")] = None,
    bootstrap: Annotated[str | None, Option(help="Write to Kafka at HOST:PORT.")] = None,
    config: Annotated[Path | None, Option(help="Write to the broker and input topic of this configuration.")] = None,
    pmu: Annotated[str | None, Option(help="Act as a C37.118.2 concentrator at HOST:PORT.")] = None,
    pmu_data: Annotated[str | None, Option(help="With --pmu, send the data over UDP to HOST:PORT.")] = None,
    format: Annotated[Format, Option(help="To Kafka: JSON messages, or raw C37.118.2 frames.")] = Format.json,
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
    noise: Annotated[float | None, _share("Each frame's relative noise. Default: 1e-4, but see --outdoors.")] = None,
    transformer_class: Annotated[
        float | None, Option(min=0, max=10, help="Instrument transformers' error, in %. Default: 0, outdoors 0.5.")
    ] = None,
    phases: Annotated[Phases, Option(help="One balanced phase, or three unbalanced ones.")] = Phases.positive,
    laterals: Annotated[float, _share("With --phases abc, the share of short laterals that lose a phase.")] = 0.3,
    junctions: Annotated[bool, Option("--junctions", help="Measure the buses without injection too.")] = False,
    meters: Annotated[str | None, _placement("Measure only the source and these injections.")] = None,
    through: Annotated[str | None, _placement("Measure the current in the line that arrives at these buses.")] = None,
    concentrated: Annotated[bool, Option("--concentrated", help="One message a frame, not one a μPMU.")] = False,
    loss: Annotated[float, _share("The share of messages lost.")] = 0,
    late: Annotated[float, _share("The share of messages delayed.")] = 0,
    late_by: Annotated[str, Option(help="The longest delay.")] = "1s",
    duplicates: Annotated[float, _share("The share of messages sent twice.")] = 0,
    flagged: Annotated[float, _share("The share of messages that are wrong, and flagged so by STAT.")] = 0,
    jitter: Annotated[str, Option(help="The largest error of a timestamp.")] = "0ms",
    wander: Annotated[float, _share("Each channel's relative error that changes over hours.")] = 0,
    outdoors: Annotated[bool, Option("--outdoors", help=_OUTDOORS_HELP)] = False,
    heating: Annotated[str | None, _effect("How much its peak current warms a line.", "KELVINS", 15)] = None,
    daily_swing: Annotated[str | None, _effect("The air temperature's amplitude over a day.", "KELVINS", 6)] = None,
    seasonal_swing: Annotated[str | None, _effect("Its amplitude over a year.", "KELVINS", 15)] = None,
    warmer: Annotated[str | None, Option(metavar="KELVINS", help="How far its mean lies above 20 °C.")] = None,
    moving_reactance: Annotated[str | None, Option(metavar="on|off", help="Reactance follows the frequency.")] = None,
    saturation: Annotated[str | None, _effect("Current transformers' errors at low load.", "FACTOR", 1)] = None,
    clock_drift: Annotated[str | None, _effect("Each clock's drift over minutes.", "NANOSECONDS", 100)] = None,
    voltage_drift: Annotated[str | None, _effect("Each voltage transformer's drift over hours.", "SHARE", 1e-4)] = None,
    taps: Annotated[str | None, _effect("The step of the source's tap changer.", "PERCENT", 0.625)] = None,
    capacitor: Annotated[str | None, _effect("An unmetered bank, over its bus's reactive load.", "FACTOR", 1)] = None,
    gaps: Annotated[str | None, _effect("Random gaps in the feed.", "PER_DAY", 1)] = None,
) -> None:
    """Simulate the μPMUs of a pandapower or OpenDSS network, or replay a recording."""
    if [out, bootstrap, config, pmu].count(None) != 3:
        raise StreamidError("expected one place to write to: --out, --bootstrap, --config or --pmu")
    if pmu_data and not pmu:
        raise StreamidError("--pmu-data: expected --pmu too, where the commands arrive")
    if format == Format.c37118 and out and out.suffix.lower() != ".c37":
        raise StreamidError(f"--out: expected a name that ends in .c37 for --format c37118, got {quoted(out.name)}")
    addresses = [split_address(flag, text) for flag, text in (("--pmu", pmu), ("--pmu-data", pmu_data)) if text]
    kafka, factor = _broker(bootstrap, topic, config), _speed(speed)
    name = feeder or Path(replay or network).stem
    if replay:
        _replay(replay, kafka, name, factor, format)
        return
    if out:
        check_output(out, [Path(network)])
        _check_file_options(out, duration)
    form = out.suffix.lower() if out else ".c37" if pmu else ".jsonl"
    if form != ".jsonl" and (
        late or duplicates or flagged or duration_flag("--jitter", jitter) or (loss and form != ".csv")
    ):
        raise StreamidError("these faults of delivery need messages: write .jsonl, or to Kafka")
    truth = truth or (out.with_suffix(".truth.json") if out else Path(f"{name}.truth.json"))
    check_output(truth, [Path(network), *([out] if out else [])])
    seconds = _span("--duration", duration, 0.001) if duration else math.inf

    from streamid.planning.opendss import read_script
    from streamid_sim import files, raw
    from streamid_sim.configuration import feeder_section
    from streamid_sim.delivery import Delivery, messages
    from streamid_sim.feed import Conditions, Feed, outdoor_conditions
    from streamid_sim.opendss import grid_of
    from streamid_sim.scenario import load_scenario
    from streamid_sim.three_phase import unbalanced

    period = _span("--every", every, 1 / rate) if every else None
    preset = outdoor_conditions(rate=rate) if outdoors else Conditions()
    effects = _effects(
        preset.outdoors,
        heating=heating,
        daily_swing=daily_swing,
        seasonal_swing=seasonal_swing,
        warmer=warmer,
        saturation=saturation,
        clock_drift=clock_drift,
        voltage_drift=voltage_drift,
        taps=taps,
        capacitor=capacitor,
        gaps=gaps,
    )
    if moving_reactance is not None:
        effects = replace(effects, frequency=_is_on("--moving-reactance", moving_reactance))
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
        noise=preset.noise if noise is None else noise,
        wander=wander,
        transformer_class=preset.transformer_class if transformer_class is None else transformer_class,
        junctions=junctions,
        meters=None if meters is None else _buses(meters),
        through=_buses(through or "0"),
        scenario=load_scenario(scenario) if scenario else (),
        outdoors=effects,
    )
    is_script = network.lower().endswith(".dss")
    delivery = Delivery(
        concentrated=concentrated,
        three_phase=phases == Phases.abc or is_script,
        loss=loss,
        late=late,
        late_by=duration_flag("--late-by", late_by),
        duplicates=duplicates,
        flagged=flagged,
        jitter=duration_flag("--jitter", jitter),
    )
    if is_script:
        feed = Feed(grid_of(read_script(Path(network))), conditions)
    else:
        with needs_extra("sim"):
            from streamid_sim.networks import load_network, to_grid
        grid = to_grid(load_network(network))
        feed = Feed(unbalanced(grid, laterals, seed) if delivery.three_phase else grid, conditions)
    with file_errors():
        truth.write_text(json.dumps(feed.truth(seconds)) + "\n")
        print(
            f"Wrote the {'mean' if effects.moves_lines else 'true'} Y of {len(feed.buses)} nodes to {truth}", flush=True
        )
        blocks = _with_progress(feed.blocks(seconds), conditions.start, seconds)
        if not out or feed.through or is_script:
            print("For the daemon:", "", feeder_section(name, feed), "", sep="\n", flush=True)
        frame_rate = 1 / period if period else rate
        if form == ".c37":
            concentrator = raw.Concentrator(feed.buses, delivery.three_phase, frame_rate)
            _as_concentrator(concentrator, blocks, out, addresses, factor)
        elif format == Format.c37118:
            _send(kafka, name, raw.values(blocks, feed.buses, delivery, seed, frame_rate), factor)
        elif not out:
            _send(kafka, name, messages(blocks, feed.buses, delivery, seed), factor)
        elif form == ".csv":
            files.write_csv(out, blocks, feed.buses, delivery, seed)
        else:
            files.write_jsonl(out, messages(blocks, feed.buses, delivery, seed))
        if out:
            print(f"Wrote {out} ({out.stat().st_size / 1e6:,.1f} MB)")


def _effects(preset: "Outdoors", **flags: str | None) -> "Outdoors":
    sizes: dict[str, Any] = {name: _size(name, text) for name, text in flags.items() if text is not None}
    return replace(preset, **sizes)


def _size(effect: str, text: str) -> float:
    """The size that an effect's flag asks for, in the unit of its field in `Outdoors`."""
    from streamid_sim.outdoors import OUTDOORS, RANGES, SEASONAL_SWING

    usual = SEASONAL_SWING if effect == "seasonal_swing" else getattr(OUTDOORS, effect)
    words = {"on": usual, "off": 0} if usual else {"off": 0}
    if text in words:
        return words[text]
    scale = 1e9 if effect == "clock_drift" else 1
    least, most = RANGES[effect]
    with suppress(ValueError):
        if least <= (size := float(text) / scale) <= most:
            return size
    expected = f"{', '.join(words)} or a number from {least * scale:g} to {most * scale:g}"
    raise StreamidError(f"--{effect.replace('_', '-')}: expected {expected}, got {quoted(text)}")


def _is_on(flag: str, text: str) -> bool:
    if text not in ("on", "off"):
        raise StreamidError(f"{flag}: expected on or off, got {quoted(text)}")
    return text == "on"


def _buses(text: str) -> int | tuple[str, ...]:
    return (
        int(text)
        if text.isascii() and text.isdigit()
        else tuple(bus.strip() for bus in text.removesuffix(",").split(","))
    )


def _as_concentrator(
    concentrator: "Concentrator",
    blocks: Iterator["Block"],
    out: Path | None,
    addresses: list[tuple[str, int]],
    speed: float,
) -> None:
    from streamid_sim.kafka import Pace
    from streamid_sim.pmu import serve

    description, batches = b"".join(concentrator.introduction()), concentrator.frames(blocks)
    if addresses:
        asyncio.run(serve(concentrator, *addresses[0], batches, Pace(speed), *addresses[1:]))
    elif out:
        with out.open("wb") as stream:
            stream.write(description)
            stream.writelines(frame for batch in batches for _, frame in batch)


def _replay(path: Path, kafka: KafkaConfig | None, feeder: str, speed: float, form: Format) -> None:
    from streamid_sim.files import replay, replay_frames

    drops = Drops()
    _send(kafka, feeder, (replay_frames if form == Format.c37118 else replay)(path, drops), speed)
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


def _check_file_options(out: Path, duration: str | None) -> None:
    if out.suffix.lower() not in (".csv", ".jsonl", ".c37"):
        raise StreamidError(f"--out: expected a name that ends in .csv, .jsonl or .c37, got {quoted(out.name)}")
    if not duration:
        raise StreamidError("--duration: a file needs one, such as --duration 1d --every 60s")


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
