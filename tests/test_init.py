"""`streamid init` on other tools' names and units."""

import numpy as np
import pytest

from streamid.cli.init import init
from streamid.config import load_config
from streamid.formats.drops import Drops
from streamid.formats.files import Recording
from streamid.formats.times import TimeOptions
from streamid.windows.mapping import ChannelMap
from support.exports import write
from support.feeds import minutes

RECORD = minutes("small", 1800)[1]
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
WORDS = {"v": "Voltage", "i": "Current"}


def export(path, spell, turns=TURNS, volts=1, angle=np.degrees, parts=(" mag", " ang"), day=0):
    """`spell` names the channel of a bus, a kind and a phase."""
    channels = {
        spell(bus, kind, k): z[:, bus] * turn * (volts if kind == "v" else 1)
        for bus in range(4)
        for kind, z in (("v", RECORD.v), ("i", RECORD.i))
        for k, turn in enumerate(turns)
    }
    columns = [part for z in channels.values() for part in (np.abs(z), angle(np.angle(z)))]
    header = ["time", *(name + part for name in channels for part in parts)]
    return write(path, header, *np.column_stack([RECORD.t + 86400 * day, *columns]))


def drafted(*paths):
    """The draft, after a check that it makes the feed's currents and voltages of the first file."""
    init(list(paths), out := paths[0].with_name("draft.toml"))
    config = load_config(out).feeders["feeder"]
    mapping = ChannelMap(config)
    (frames,) = Recording(paths[:1], TimeOptions()).read(mapping.sources, Drops())
    grid = np.full((len(frames), len(mapping.sources.names)), np.nan, complex)
    grid[frames.owner, frames.channel] = frames.value
    np.testing.assert_allclose(mapping.apply(grid), np.hstack([RECORD.i, RECORD.v]), rtol=1e-9)
    return config


@pytest.mark.parametrize(
    ("spell", "bus"),
    [
        (lambda bus, kind, k: f"coast/upmu_{bus}/{'LC'[kind == 'i']}{k + 1}", "coast/upmu_1"),
        (lambda bus, kind, k: f"SUB{bus}:{kind.upper()}{'ABC'[k]}", "SUB1"),
        (lambda bus, kind, k: f"Bay {bus + 11} Phase {'ABC'[k]} {WORDS[kind]}", "Bay 12"),
        (lambda bus, kind, k: f"{WORDS[kind]} L{k + 1} 11.5kV pole {bus}", "feed.11.5kV pole 1"),
        (lambda bus, kind, k: f"site{bus}/{WORDS[kind].lower()}/{'abc'[k]}", "site1"),
        (lambda bus, kind, k: f"Pole{bus}{WORDS[kind]}Phase{'ABC'[k]}", "Pole1"),
        (lambda bus, kind, k: f"_SITE_bus{bus}_{'LC'[kind == 'i']}{k + 1}", "SITE_bus1"),
        (lambda bus, kind, k: f"P{bus}.{'UI'[kind == 'i']}_L{k + 1}", "P1"),
        (lambda bus, kind, k: f"sub:Line {bus} {kind.upper()}{'RST'[k]}", "sub.Line 1"),
        (lambda bus, kind, k: f"P{bus}.signal{k + 3 * (kind == 'i')}", "P1"),
    ],
)
def test_three_phases_by_any_names(tmp_path, spell, bus):
    assert drafted(export(tmp_path / "feed.csv", spell)).buses[1].removeprefix("feed.") == bus.removeprefix("feed.")


@pytest.mark.parametrize(
    "spell",
    [
        lambda bus, kind, k: f"Feeder {'ABCD'[bus]} {WORDS[kind]}",
        lambda bus, kind, k: f"{kind.upper()}{bus + 1}",
        lambda bus, kind, k: f"{WORDS[kind]}_{bus + 1}",
        lambda bus, kind, k: f"meter{bus}.{WORDS[kind].lower()}_A",
        lambda bus, kind, k: f"b{bus}.{kind}a",
        lambda bus, kind, k: f"V{bus}.{'Ubar' if kind == 'v' else 'load'}",
    ],
)
def test_one_phasor_a_bus_whose_name_may_look_like_a_phase(tmp_path, spell):
    drafted(export(tmp_path / "feed.csv", spell, turns=[1]))


@pytest.mark.parametrize(
    ("endings", "turns"),
    [(["0", "2", "1"], [0.01, 0.02, 1]), (["1", "N", "C", "B", "A"], [0.9, 0.01, *TURNS[::-1]])],
)
def test_sequences_and_the_neutral_are_not_taken_for_phases(tmp_path, endings, turns):
    drafted(export(tmp_path / "feed.csv", lambda bus, kind, k: f"P{bus}.{kind.upper()}{endings[k]}", turns))


def test_voltages_between_lines(tmp_path):
    def spell(bus, kind, k):
        return f"P{bus}.V{['AB', 'BC', 'CA'][k]}" if kind == "v" else f"P{bus}.I{k + 1}"

    drafted(export(tmp_path / "feed.csv", spell, volts=1 - TURNS[1]))


def test_radians_and_kilovolts_are_drafted_unless_the_header_tells(tmp_path, capsys):
    def spell(bus, kind, k):
        return f"b{bus}.{kind}"

    config = drafted(export(tmp_path / "a" / "feed.csv", spell, [1], 1e-3, np.array))
    assert (config.angle_unit, config.channels["b2.v"].unit) == ("rad", "kV")
    assert "taken for radians" in capsys.readouterr().out
    config = drafted(export(tmp_path / "b" / "feed.csv", spell, [1], angle=np.array, parts=(".mag", ".ang (rad)")))
    assert (config.angle_unit, config.channels) == ("deg", {})


def test_a_draft_from_one_day_s_file_suits_the_next_day_s(tmp_path):
    def spell(bus, kind, k):
        return f"SUB{bus}:{kind.upper()}{'ABC'[k]}"

    assert len(drafted(*(export(tmp_path / f"day{k}.csv", spell, day=k) for k in (1, 2))).buses) == 4
    assert "day" not in (tmp_path / "draft.toml").read_text()


def test_phases_in_the_wrong_order_are_remarked(tmp_path, capsys):
    path = export(tmp_path / "feed.csv", lambda bus, kind, k: f"P{bus}.{kind.upper()}{k + 1}", TURNS.conj())
    init([path], tmp_path / "draft.toml")
    assert "'P0' follow in the order a, c, b" in capsys.readouterr().out


def test_what_is_left_out_and_a_draft_that_needs_a_hand_are_remarked(tmp_path, capsys):
    header = [f"{name}.{part}" for name in ("P0.V1", "P0.I1", "P0.I4", "P1.I1", "P2.V1") for part in ("mag", "ang")]
    rows = [[t, 230, 0, 5, 150, 6, 160, 7, 170, "", ""] for t in RECORD.t]
    init([write(tmp_path / "feed.csv", ["time", *header], *rows)], out := tmp_path / "draft.toml")
    for said in (capsys.readouterr().out, out.read_text()):
        assert "one current: 'P0.I4'" in said
        assert "no voltage: 'P1.I1'" in said
        assert "start of the feed: 'P2.V1'" in said
        assert "cannot be used as it is: buses: expected at least two" in said
