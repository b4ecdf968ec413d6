"""`streamid init` on a topic of raw C37.118 frames."""

from streamid.cli.init import init
from streamid.cli.simulate import Format, simulate
from streamid.config import load_config


def test_a_draft_from_raw_frames(tmp_path, topics):
    topics.create_input()
    kafka = {"bootstrap": topics.bootstrap, "topic": topics.input}
    simulate(
        network="overhead-3",
        duration="1s",
        truth=tmp_path / "y.json",
        speed="max",
        format=Format.c37118,
        feeder="north",
        **kafka,
    )
    init(out=tmp_path / "draft.toml", **kafka)
    config = load_config(tmp_path / "draft.toml")
    assert (config.kafka.input_topic, config.feeders["north"].buses) == (topics.input, ("b0", "b1", "b2"))
