"""Small tables of known phasors, and a comparison of what is read with them."""

from datetime import UTC, datetime

import numpy as np

from streamid.formats.drops import Drops
from streamid.formats.files import Recording
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.times import TimeOptions

NOON = datetime(2026, 3, 17, 12, tzinfo=UTC).timestamp()
PLAIN = ["farm.v.mag", "farm.v.ang", "farm.i.mag", "farm.i.ang", "dock.v.mag", "dock.v.ang", "dock.i.mag", "dock.i.ang"]
CHANNELS = ["farm.v", "farm.i", "dock.v", "dock.i"]


def polar(rows):
    """For each row, the magnitudes and angles of PLAIN."""
    return np.round(
        np.random.default_rng(rows).uniform([6300, -170, 20, -170] * 2, [6400, 170, 90, 170] * 2, (rows, 8)), 3
    )


def phasors(values):
    return values[:, ::2] * np.exp(1j * np.radians(values[:, 1::2]))


def write(path, *rows):
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path


def stamped(t, spelling="%Y-%m-%d %H:%M:%S.%f", zone=UTC):
    return datetime.fromtimestamp(t, zone).strftime(spelling)


class Read:
    """All that files give: each message's time, and a row for it with NaN for the channels that it lacks."""

    def __init__(self, *paths, names=None, **options):
        self.recording, drops = Recording(paths, TimeOptions(**options)), Drops()
        self.names, self.notes = names or list(self.recording.channels), " ".join(self.recording.notes)
        frames = Frames.join(list(self.recording.read(Sources.plain(self.names), drops)))
        self.t, self.z, self.dropped = frames.t, np.full((len(frames), len(self.names)), np.nan, complex), drops.counts
        self.z[frames.owner, frames.channel] = frames.value

    def check(self, t, z, seconds=2e-5, share=1e-9, dropped=()):
        np.testing.assert_allclose(self.t, t, rtol=0, atol=seconds)
        np.testing.assert_allclose(self.z, z, rtol=share)
        assert self.dropped == dict(dropped)
        return self
