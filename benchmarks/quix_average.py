"""Quix Streams doing only the one-minute averaging: quix_average.py BOOTSTRAP TOPIC COUNT STATE_FOLDER

It prints its messages a second. Each device is a key of its own, which keeps the state that Quix has to read and
write for each message as small as it can be. It does not align, turn or screen frames.
"""

import cmath
import json
import math
import sys
import time

from quixstreams import Application

bootstrap, name, count, folder = sys.argv[1:]
times = []


def add(sums, message):
    for channel, (size, degrees) in message["phasors"].items():
        z = cmath.rect(size, math.radians(degrees))
        real, imag, frames = sums.get(channel, (0, 0, 0))
        sums[channel] = real + z.real, imag + z.imag, frames + 1
    return sums


def by_device(message, *_):
    times.append(time.perf_counter())
    if len(times) == int(count):
        app.stop()
    return [(message, next(iter(message["phasors"])).encode(), int(message["t"] * 1000), None)]


app = Application(
    bootstrap,
    consumer_group=f"quix-{time.time()}",
    auto_offset_reset="earliest",
    state_dir=folder,
    use_changelog_topics=False,
    loglevel="ERROR",
)
frame = app.dataframe(app.topic(name))
frame = frame.__dataframe_clone__(stream=frame.stream.add_transform(by_device, expand=True))
frame = frame.tumbling_window(60_000, grace_ms=2000).reduce(add, lambda message: add({}, message)).final()
frame.update(lambda window: {channel: (x / n, y / n) for channel, (x, y, n) in window["value"].items()})
app.run(timeout=3)
assert len(times) == int(count), len(times)
print(json.dumps(len(times) / (times[-1] - times[0])))
