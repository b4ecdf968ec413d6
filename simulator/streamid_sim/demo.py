"""A broker, the simulator and the daemon together, with the error against the true Y on the screen."""

import asyncio
import json
import math
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiohttp
import msgspec
import numpy as np

from streamid.config import KafkaConfig
from streamid.durations import Duration, format_duration
from streamid.errors import StreamidError
from streamid.formats.events import Event, describe_event
from streamid.formats.result import read_matrix
from streamid.service.broker import create_topics
from streamid_sim.delivery import Delivery, messages
from streamid_sim.feed import Feed, outdoor_conditions
from streamid_sim.kafka import Pace, send
from streamid_sim.networks import load_network, to_grid
from streamid_sim.processes import child, free_port, tansu
from streamid_sim.profiles import DAY
from streamid_sim.scenario import Switch

FEEDER = "ieee33"
_SPEED = DAY / 6
_KEPT_SPEED = 60
_METHODS = ("refined", "wcwf", "map_lambda", "wiener")
_EARLY_ROWS = (3 * 3600, 6 * 3600, 12 * 3600)
_PATIENCE = 60  # seconds without a new estimate

_CONFIG = """\
[kafka]
bootstrap = "{bootstrap}"

[http]
listen = "127.0.0.1:{port}"

[feeders.{feeder}]
buses = {buses}
"""

_INTRODUCTION = f"""\
The IEEE 33-bus feeder outdoors, with household loads and solar panels. The lines warm with their load and the day,
taps and an unmetered capacitor bank switch, and the feed has gaps. The instrument transformers are of class 0.5,
they and the clocks drift, and each 50 Hz frame has 0.055 % of noise.
Time is compressed in two ways. A simulated day passes in {DAY / _SPEED:.0f} seconds, and each minute's 3,000 frames
are sent as one message, with the noise of their average. The daemon is the real one, and is told only the bus names.
"""

_SWITCHING = "Two thirds of the way in, the line b10–b11 is opened and the tie b11–b21 is closed.\n"

_KEY = """
Errors are relative Frobenius norms. The true Y has each line's mean impedance over the period that the estimate covers.
'refined' is the estimate to use, and 'stated' is the error that the daemon expects of it without knowing the truth.
It fits the lines and the sensors' errors together, and after a switching it keeps what it knows of the other lines.
The status is 'ok' only while the stated error is below 5 %.
The other columns are for comparison: the well-conditioned Wiener filter, MAP_λ and the plain Wiener filter. They fit
every entry of Y and take the sensors' ratios as exact, and outdoors they stay far off. They start anew after a
switching, and show '-' until they have enough windows."""


def run_demo(days: float, keep: bool) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    switching = Switch(at=Duration(round(days * 1440 * 0.65) * 60), open=(("b10", "b11"),), close=(("b11", "b21"),))
    conditions = outdoor_conditions(every=60, scenario=(switching,) if days >= 1 else ())
    print(_INTRODUCTION + (_SWITCHING if conditions.scenario else ""), flush=True)
    feed = Feed(to_grid(load_network(FEEDER)), conditions)
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory() as name, tansu(folder := Path(name)) as bootstrap:
        kafka, port = KafkaConfig(bootstrap=bootstrap), free_port(9464)
        asyncio.run(create_topics(kafka, {kafka.input_topic: {}}))
        config, log = folder / "streamid.toml", folder / "daemon.log"
        config.write_text(_CONFIG.format(bootstrap=bootstrap, port=port, feeder=FEEDER, buses=json.dumps(feed.buses)))
        with child([sys.executable, "-m", "streamid", "run", "--config", str(config)], log) as daemon:
            print(f"Broker (Tansu)  {bootstrap}\nStatus page     http://127.0.0.1:{port}/\n", flush=True)
            asyncio.run(_Demo(feed, kafka, f"http://127.0.0.1:{port}", daemon, log).run(days * DAY, keep))
    print("Stopped the broker and the daemon.")


class _Demo:
    def __init__(self, feed: Feed, kafka: KafkaConfig, url: str, daemon: subprocess.Popen[bytes], log: Path) -> None:
        self._feed, self._kafka, self._url, self._daemon, self._log = feed, kafka, url, daemon, log
        self._progress = time.monotonic()

    async def run(self, duration: float, keep: bool) -> None:
        async with aiohttp.ClientSession(self._url) as http:
            while await self._get(http, "/readyz") is None:
                pass
            pace, delivery = Pace(_SPEED), Delivery(concentrated=True)
            batches = messages(self._feed.blocks(math.inf), self._feed.buses, delivery, 0)
            sending = asyncio.create_task(send(self._kafka, FEEDER, batches, pace))
            try:
                await self._watch(http, duration, sending)
                if keep:
                    pace.speed = _KEPT_SPEED
                    print("\nThe feed goes on at a simulated minute a second. Ctrl-C ends it.", flush=True)
                    await asyncio.shield(sending)
            finally:
                sending.cancel()
                await asyncio.wait([sending])

    async def _watch(self, http: aiohttp.ClientSession, duration: float, sending: asyncio.Task[int]) -> None:
        print(f"{'':32}error against the true mean Y")
        print(f"{'simulated':>9}  {'status':<10}{'stated':>9}" + "".join(f"{method:>12}" for method in _METHODS))
        shown = due = seen = 0.0
        told, start = 0, self._feed.conditions.start
        while shown < duration:
            if sending.done():
                sending.result()
            body = await self._get(http, f"/feeders/{FEEDER}/estimate")
            if body is None or (result := json.loads(body))["t_end"] is None:
                continue
            elapsed = result["t_end"] - start
            if elapsed > seen:
                seen, self._progress = elapsed, time.monotonic()
            for event in msgspec.convert(result["events"][told:], list[Event]):
                at, delay = format_duration(event.t - start), format_duration(event.t_detected - event.t)
                print(f"{at:>9}  event, found after {delay}: {describe_event(event)}", flush=True)
                told, due = told + 1, elapsed
            if elapsed >= min(due, duration):
                print(self._row(result, elapsed), flush=True)
                shown, due = elapsed, next((t for t in _EARLY_ROWS if t > elapsed), (elapsed // DAY + 1) * DAY)
        print(_KEY)

    def _row(self, result: dict[str, Any], elapsed: float) -> str:
        since = result["period"]["start"] - self._feed.conditions.start if result["period"] else 0
        estimates, truth = result["estimates"], self._feed.mean_y(since, max(elapsed - 1, since))
        stated = estimates[result["best"]]["rel_error"] if result["best"] else None
        errors = [
            float(np.linalg.norm(read_matrix(estimates[method], len(truth)) - truth) / np.linalg.norm(truth))
            if method in estimates
            else None
            for method in _METHODS
        ]
        cells = "".join(f"{_percent(error):>12}" for error in errors)
        return f"{format_duration(elapsed):>9}  {result['status']:<10}{_percent(stated):>9}{cells}"

    async def _get(self, http: aiohttp.ClientSession, route: str) -> bytes | None:
        await asyncio.sleep(0.1)
        if self._daemon.poll() is not None or time.monotonic() - self._progress > _PATIENCE:
            raise StreamidError(f"the daemon has stopped or stalled:\n{self._log.read_text()[-2000:]}")
        with suppress(aiohttp.ClientError):
            async with http.get(route) as response:
                if response.ok:
                    return await response.read()
        return None


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.{2 if share < 0.01 else 1}f} %"
