"""Other tools' names for columns, their layouts of rows, their flags, and the limits on any file."""

import gzip
import json
from itertools import product

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

from streamid import StreamidError
from streamid.formats import delimited, streams
from support.exports import CHANNELS, NOON, PLAIN, Read, phasors, polar, stamped, write

T, VALUES = NOON + np.arange(12) / 4, polar(12)
Z = phasors(VALUES)
RECTANGULAR = Z.copy().view(float)
SITES = ["farm", "dock"]
WORDS = {"v": "Voltage", "i": "Current"}


@pytest.fixture(params=[1 << 16, 30], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(delimited, "_BYTES_A_COLUMN", request.param)


def wide(path, header, values=VALUES, extra=(), above=(), below=()):
    rows = ([t, *row, *(column[k] for column in extra)] for k, (t, row) in enumerate(zip(T, values, strict=True)))
    return write(path / "feed.csv", *above, ["time", *header], *below, *rows)


def named(first, second):
    return [
        each.format(site=site, k=k, K=k.upper(), word=WORDS[k])
        for site in SITES
        for k in "vi"
        for each in (first, second)
    ]


@pytest.mark.parametrize(
    ("first", "second", "channel", "values"),
    [
        ("{site}.{k}p_m", "{site}.{k}p_a", "farm.vp", VALUES),
        ("{site}:{K}1M", "{site}:{K}1A", "feed.farm:V1", VALUES),
        ("{site}_{k}_rms", "{site}_{k}_phase", "farm.v", VALUES),
        ("{site} {word} Magnitude", "{site} {word} Phase Angle", "feed.farm Voltage", VALUES),
        ("{site} {K} (Magnitude)", "{site} {K} (Angle)", "farm.v", VALUES),
        ("mag_{site}_{k}", "ang_{site}_{k}", "farm.v", VALUES),
        ("{site}_{k}_mag_kV", "{site}_{k}_angle_rad", "farm.v", VALUES * ([1e-3, np.pi / 180] * 4)),
        ("{site}.{k}.real", "{site}.{k}.imag", "farm.v", RECTANGULAR),
        ("{site}.{k}.re [kV]", "{site}.{k}.im [kV]", "farm.v", RECTANGULAR / 1000),
        ("{site}.{K}r", "{site}.{K}i", "farm.v", RECTANGULAR),
    ],
)
def test_names_for_the_parts_of_a_phasor(tmp_path, first, second, channel, values):
    assert Read(wide(tmp_path, named(first, second), values)).check(T, Z).names[0] == channel


@pytest.mark.parametrize(
    "spell",
    [
        complex,
        lambda z: f"{z.real:+}{z.imag:+.12e}i V",
        lambda z: f"{abs(z):+}{np.angle(z, deg=True):+}d",
        lambda z: f"{abs(z):+}{np.angle(z):+}r",
        lambda z: f"{abs(z)}∠{np.angle(z, deg=True)}°",
    ],
)
def test_a_phasor_in_one_cell(tmp_path, spell):
    cells, z = [list(map(spell, row)) for row in Z], Z.copy()
    cells[1][2], z[1, 2] = "", np.nan
    assert Read(wide(tmp_path, CHANNELS, cells)).check(T, z).names == CHANNELS


def test_what_only_looks_like_a_phasor_is_passed_over(tmp_path):
    others = ["power.real", "power.imag", "height_m", "height_a", "farm.v.rms", "Power Factor Angle", "farm.v.real"]
    assert Read(wide(tmp_path, PLAIN + others, extra=[T] * 7)).check(T, Z).names == CHANNELS


def test_a_line_of_groups_above_the_header(tmp_path):
    groups = ["", "farm", "", "", "", "dock", "", "", ""]
    assert Read(wide(tmp_path, named("{K} mag", "{K} ang"), above=[groups])).check(T, Z).names == CHANNELS


def test_openhistorian(tmp_path):
    tags = [
        f"UTIL_{site}-P{part}{k}:ABB{kind}"
        for site in SITES
        for k, part, kind in zip("1122", "MAMA", ["V", "VH", "I", "IH"], strict=True)
    ]
    header = [f'"[{k}] {tag}"' for k, tag in enumerate([*tags, "UTIL_dock:ABBS", "UTIL_dock:ABBF"])]
    described = named("{site} {K}B B {word} Magnitude", "{site} {K}B B {word} Phase Angle")
    status, z = np.where(T[2] == T, 0x8000, 0), Z.copy()
    z[2, 2:] = np.nan
    read = Read(wide(tmp_path, header, extra=[status, T], below=[["", *described, "dock Status Flags", "Frequency"]]))
    assert read.check(T, z, dropped={"stat": 1}).recording.channels == {
        f"UTIL_{site}.PM{k}": role for site in SITES for k, role in ((1, "vb"), (2, "ib"))
    }


def test_connection_tester(tmp_path):
    header = named("{site} {word}0 Angle {K}1", "{site} {word}0 Magnitude {K}1")
    status, z = ["0", "800", "2000", "A000", *["0"] * 8], Z.copy()
    z[2:4, :2] = np.nan
    path = wide(tmp_path, [*header, "farm Status", "EOF"], VALUES[:, [1, 0, 3, 2, 5, 4, 7, 6]], [status, T])
    assert Read(path).check(T, z, dropped={"stat": 2}).names == ["farm.V1", "farm.I1", "dock.V1", "dock.I1"]


def test_btrdb_gives_the_mean_unless_the_angle_wrapped(tmp_path):
    streams = [f"coast/{site}/{name}" for site in SITES for name in ("L1MAG", "L1ANG", "C1MAG", "C1ANG")]
    header = [f"{name} ({each})" for name in streams for each in ("Min", "Mean", "Max", "Count")]
    values, z = np.stack([VALUES - 1, VALUES, VALUES + 2, 0 * VALUES + 30], axis=2), Z.copy()
    values[5, 3, [0, 2]], z[5, 1] = (-179.9, 179.8), np.nan
    Read(wide(tmp_path, header, values.reshape(12, -1))).check(T, z, dropped={"bad_value": 1})


def test_gridlabd_s_header_is_the_last_of_its_comments(tmp_path):
    header = ["# timestamp", "voltage_A.real", "voltage_A.imag", "current_A.real", "current_A.imag"]
    rows = (
        [stamped(t - 7 * 3600) + " PDT", *(f"{x:+}" for x in row[:4])] for t, row in zip(T, RECTANGULAR, strict=True)
    )
    Read(write(tmp_path / "m.csv", ["# file...... m.csv"], ["# interval.. 1"], header, *rows)).check(T, Z[:, :2])


def test_villas(tmp_path):
    data = ([{"real": z.real, "imag": z.imag} for z in row] + [50.0] for row in Z)
    lines = [
        json.dumps({"ts": {"origin": [int(t), int(t % 1 * 1e9)]}, "data": own}) for t, own in zip(T, data, strict=True)
    ]
    (path := tmp_path / "node.json").write_text("\n".join([*lines, lines[0][:30]]))
    assert Read(path).check(T, Z, dropped={"malformed": 1}).names[3] == "node.signal3"


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("STAT", ["192", "2048", "1024", ""], ["32768", "256", "4096", "-16384"]),
        ("Stat", ['"2,048"', "0.000", "1.000", "0"], ['"32,768"', "8 192", "8192.0", "3.2768e4"]),
        ("Status Word", ["0x0000", "0x0800", "0800", "0.0"], ["0x8000", "C000", "2000", "1000"]),
        ("PMU status", ["OK", "Normal", "no error", "1"], ["Bad", "INVALID", "not synchronised", "Test"]),
        ("quality", ["Good"] * 4, ["Bad", "Suspect", "Uncertain", "CommFailure"]),
        ("Quality", ["192", "216", "192", "192"], ["0", "64", "24", "0"]),
        ("quality_flag", ["0"] * 4, ["1", "2", "1", "1"]),
        ("DataValid", ["1"] * 4, ["0"] * 4),
        ("gps_locked", ["True", "TRUE", "yes", "true"], ["False"] * 4),
        ("Data Error", ["0"] * 4, ["1", "3", "1", "1"]),
        ("is_bad", ["false"] * 4, ["true"] * 4),
    ],
)
def test_a_flag_voids_its_rows(tmp_path, name, good, bad):
    path = wide(tmp_path, [*PLAIN, name], extra=[good + bad + good])
    Read(path).check(np.delete(T, range(4, 8)), np.delete(Z, range(4, 8), axis=0), dropped={"stat": 4})


def test_a_flag_voids_only_what_it_names(tmp_path):
    flags, z = {"dock.i.quality": "bad", "STAT_farm": "32768", "Breaker Status": "32768", "far.stat": "32768"}, Z.copy()
    z[0, 3] = z[1, :2] = np.nan
    extra = [[word if row == k else "" for row in range(12)] for k, word in enumerate(flags.values())]
    Read(wide(tmp_path, [*PLAIN, *flags], extra=extra)).check(T, z, dropped={"stat": 2})


def test_a_quality_that_is_a_measurement_voids_nothing(tmp_path):
    assert "passed over" in Read(wide(tmp_path, [*PLAIN, "quality"], extra=[T % 100])).check(T, Z).notes


def by_device(path, keys, key, order=lambda rows: rows):
    rows = [[t, *key(j), *row[4 * j : 4 * j + 4], 0] for t, row in zip(T, VALUES, strict=True) for j in (0, 1)]
    return write(path / "feed.csv", ["time", *keys, "V_mag", "V_ang", "I_mag", "I_ang", "STAT"], *order(rows))


@pytest.mark.parametrize("order", [list, lambda rows: rows[::2] + rows[1::2], lambda rows: rows[::-1]])
@pytest.mark.parametrize(
    ("keys", "key"),
    [
        (["device"], lambda j: [SITES[j]]),
        (["IDCODE", "Station"], lambda j: [7 + j, SITES[j]]),
        (["PMU_ID", "site"], lambda j: [SITES[j], "coast"]),
    ],
)
def test_a_row_for_each_device(tmp_path, blocks, keys, key, order):
    assert set(Read(by_device(tmp_path, keys, key, order), names=CHANNELS).check(T, Z).recording.channels) == {
        *CHANNELS
    }


def test_a_device_column_of_any_name_in_parquet_and_a_flag_of_one_device(tmp_path):
    path = by_device(tmp_path, ["Anlage"], lambda j: [SITES[j]], lambda rows: [[*rows[0][:-1], 32768], *rows[1:]])
    pyarrow.parquet.write_table(pyarrow.csv.read_csv(path), tmp_path / "feed.parquet")
    z = Z.copy()
    z[0, :2] = np.nan
    for each in (path, tmp_path / "feed.parquet"):
        Read(each, names=CHANNELS).check(T, z, dropped={"stat": 1})


def test_numbers_under_an_unknown_name_are_not_taken_for_devices(tmp_path):
    with pytest.raises(StreamidError, match=r"2 rows.*same time.*`device`"):
        Read(by_device(tmp_path, ["Anlage"], lambda j: [j]))


def test_one_device_or_a_row_number_in_such_a_column_changes_nothing(tmp_path):
    path = wide(tmp_path, ["L1MAG", "L1ANG", "device", "id"], VALUES[:, :2], [["farm"] * 12, range(12)])
    assert Read(path).check(T, Z[:, :1]).names == ["feed.L1"]
    Read(path, names=["farm.L1"]).check(T, Z[:, :1])


def test_a_row_for_each_phase_of_a_file_s_one_device(tmp_path):
    path = by_device(tmp_path, ["phase"], lambda j: ["AB"[j]])
    assert Read(path).check(T, Z).names == ["feed.V A", "feed.I A", "feed.V B", "feed.I B"]


def test_a_row_for_each_phase_of_each_device_with_its_own_flag(tmp_path):
    rows = [
        [t, site, phase, *row[2 * k : 2 * k + 2], 0x8000 * (t == T[0] and k == 3)]
        for t, row in zip(T, VALUES, strict=True)
        for k, (site, phase) in enumerate(product(SITES, "AB"))
    ]
    z = Z.copy()
    z[0, 3] = np.nan
    read = Read(write(tmp_path / "feed.csv", ["time", "pmu", "phase", "V_mag", "V_ang", "STAT"], *rows))
    assert read.check(T, z, dropped={"stat": 1}).names == ["farm.V A", "farm.V B", "dock.V A", "dock.V B"]


def test_half_of_a_phasor_is_not_passed_over_without_a_word(tmp_path):
    path = wide(tmp_path, named("{site}.{k}_m", "{site}.{k}_a")[:-1], VALUES[:, :-1])
    assert "half of a phasor: 'dock.i_m'" in Read(path).check(T, Z[:, :-1]).notes


def test_a_device_s_second_row_of_an_instant_is_kept(tmp_path):
    read = Read(by_device(tmp_path, ["pmu"], lambda j: [SITES[j]], lambda rows: [*rows, rows[-1]]), names=CHANNELS)
    read.check([*T, T[-1]], [*Z, [np.nan, np.nan, *Z[-1, 2:]]])


def test_a_row_for_each_phasor(tmp_path, blocks):
    rows = [
        [t, *name.split("."), row[2 * k] / (1, 1000)[k == 0], row[2 * k + 1], "kV" if k == 0 else "AV"[k == 2]]
        for t, row in zip(T, VALUES, strict=True)
        for k, name in enumerate(CHANNELS)
    ]
    path = write(tmp_path / "feed.csv", ["time", "bus", "channel", "magnitude", "angle", "unit"], *rows)
    assert Read(path).check(T, Z).names == CHANNELS


@pytest.mark.parametrize(
    ("keys", "key"),
    [
        (["Signal ID", "Point Tag"], lambda k: [f"{k}f-a", PLAIN[k]]),
        (["field", "phasor", "meter"], lambda k: PLAIN[k].split(".")[::-1]),
    ],
)
def test_a_row_for_each_value(tmp_path, blocks, keys, key):
    rows = [[*key(k), t, value] for t, row in zip(T, VALUES, strict=True) for k, value in enumerate(row)]
    assert Read(write(tmp_path / "feed.csv", [*keys, "Timestamp", "Value"], *rows)).check(T, Z).names == CHANNELS


def test_a_row_for_each_value_needs_names_that_tell(tmp_path):
    rows = [[f"PPA:{k}", t, value] for t, row in zip(T, VALUES, strict=True) for k, value in enumerate(row)]
    with pytest.raises(StreamidError, match=r"one value a row.*'PPA:0'.*point tags"):
        Read(write(tmp_path / "feed.csv", ["Measurement Key", "Timestamp", "Value"], *rows))


@pytest.mark.parametrize(
    ("name", "header", "channel"),
    [
        (lambda site, k, part: f"_{site}_{'LC'[k == 'i']}1{part.upper()}", [], "_farm_L1"),
        (lambda site, k, part: f"{site}/{k}_{part}.csv", [["time", "value"]], "farm.v"),
        (lambda site, k, part: f"{site}.{k}.{part}.csv", [], "farm.v"),
    ],
)
def test_a_file_for_each_signal(tmp_path, blocks, name, header, channel):
    kept = [np.arange(12) != (5 if k == 1 else -1) for k in range(8)]  # One angle is missing.
    paths = [
        write(
            tmp_path / name(*column.split(".")), *header, *zip((T[own] * 1e9).astype(int), VALUES[own, k], strict=True)
        )
        for k, (column, own) in enumerate(zip(PLAIN, kept, strict=True))
    ]
    z = Z.copy()
    z[5, 0] = np.nan
    assert Read(*paths).check(T, z, dropped={"bad_value": 1}).names[0] == channel
    with pytest.raises(StreamidError, match="has no angle"):
        Read(*paths[:-1])


def test_a_file_of_magnitudes_and_one_of_angles(tmp_path):
    paths = [
        write(tmp_path / f"{part}.csv", ["time", *CHANNELS], *np.column_stack([T, VALUES[:, k::2]]))
        for k, part in enumerate(["magnitude", "angle"])
    ]
    assert Read(*paths).check(T, Z).names == CHANNELS


def test_a_file_for_each_phasor(tmp_path):
    path = write(
        tmp_path / "meter_7-CT1.csv",
        ["t", "phase", "frequency", "rms"],
        *np.column_stack([T, VALUES[:, 1], T, VALUES[:, 0]]),
    )
    assert Read(path).check(T, Z[:, :1]).names == ["meter_7-CT1"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("start", "line"),
    [
        ("", 1),
        (f"time,a.v.mag,a.v.ang\n{f'{NOON},1,2{chr(10)}' * 9000}", 9002),
        ('{"t": 1, "phasors": {"a.v": [1, 2]}}\n', 2),
    ],
    ids=["header", "row", "message"],
)
def test_a_line_has_a_limit(tmp_path, monkeypatch, pack, start, line):
    monkeypatch.setattr(streams, "LONGEST_LINE", 1 << 21)
    (path := tmp_path / "feed").write_bytes(pack(start.encode() + b"7," * (1 << 20) + b"7\n"))
    with pytest.raises(StreamidError, match=f"line {line} is longer than 2,097,152 characters"):
        Read(path)


def test_a_header_has_a_limit(tmp_path):
    with pytest.raises(StreamidError, match="more than 100,000 columns"):
        Read(write(tmp_path / "feed.csv", ["a"] * 100_001))
