import pytest

from streamid import StreamidError
from streamid.config import load_config
from streamid.durations import parse_duration
from support.programs import streamid

KAFKA = '[kafka]\nbootstrap = "127.0.0.1:9092"\n'
NORTH = '[feeders.north]\nbuses = ["b0", "b1"]\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_shortest_file_gets_the_defaults(tmp_path, encoding):
    (path := tmp_path / "c.toml").write_text(KAFKA + NORTH, encoding, newline="\r\n")
    config = load_config(path)
    kafka, north = config.kafka, config.feeders["north"]
    assert (kafka.group, kafka.input_topic, kafka.estimates_topic) == ("streamid", "phasors", "streamid.estimates")
    assert config.http.listen == "127.0.0.1:9464"
    assert (north.window, north.lateness, north.estimate_every) == (60, 2, 900)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (KAFKA, "feeders: expected at least one"),
        ("[kafka]\n" + NORTH, "kafka.bootstrap: this key is required"),
        ("[kafka]\nbootstrap = 9092\n" + NORTH, "kafka.bootstrap: expected str, got int"),
        ('[kafka]\nbootstrap = "broker"\n' + NORTH, "kafka.bootstrap: expected HOST:PORT"),
        (KAFKA + 'estimates_topic = "phasors"\n' + NORTH, "kafka.estimates_topic: expected a topic of its own"),
        (KAFKA + 'input_topic = "a b"\n' + NORTH, "kafka.input_topic: expected letters"),
        ('[http]\nlisten = "9464"\n' + NORTH, "http.listen: expected HOST:PORT"),
        ("[kafak]\n" + NORTH, "kafak: unknown key; did you mean 'kafka'"),
        (NORTH + 'windwo = "60s"', "feeders.north.windwo: unknown key; did you mean 'window'"),
        (NORTH + "window = 60", "feeders.north.window: expected a duration with a unit"),
        (NORTH + 'window = "0s"', "feeders.north.window: expected between"),
        (NORTH + 'half_life = "1m"', "feeders.north.half_life: expected at least ten windows"),
        (NORTH + "rank = 3", "feeders.north.rank: expected at most"),
        (NORTH + "rank = 0", "feeders.north.rank: expected int >= 1"),
        (NORTH + 'postfilter = "yes"', "feeders.north.postfilter: expected one of 'auto'"),
        ('[feeders.north]\nbuses = ["a", "a"]', "feeders.north.buses: expected each bus once"),
        ('[feeders.north]\nbuses = ["a", 1]', r"feeders.north.buses\[1\]: expected str"),
        ('[feeders]\nbuses = ["a", "b"]', "feeders.buses: expected a table"),
        ("[feeders.north\n", "not valid TOML.*line 1"),
    ],
)
def test_a_mistake_names_the_key_and_what_was_expected(tmp_path, text, expected):
    (path := tmp_path / "c.toml").write_text(text)
    with pytest.raises(StreamidError, match=f"c.toml: {expected}"):
        load_config(path)


def test_the_command_shows_a_mistake_without_a_traceback(tmp_path):
    assert "No such file" in streamid("run", "--config", tmp_path / "c.toml", status=2).stderr
    (tmp_path / "c.toml").write_text(NORTH)
    assert "kafka.bootstrap" in streamid("run", "--config", tmp_path / "c.toml", status=2).stderr


@pytest.mark.parametrize(("text", "seconds"), [("20ms", 0.02), ("1.5s", 1.5), ("1h 30m", 5400), ("7d", 604800)])
def test_durations(text, seconds):
    assert parse_duration(text) == seconds
