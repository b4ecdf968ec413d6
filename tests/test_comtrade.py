"""COMTRADE records of phasors, written here from the standard's description."""

import struct
from zoneinfo import ZoneInfo

import comtrade
import numpy as np
import pytest

from streamid import StreamidError
from support.exports import NOON, Read, phasors

ROWS = 8
T = NOON + np.arange(ROWS) / 50
RAW = np.random.default_rng(0).integers([12000, 100, 500, -30000] * 2, [13000, 30000, 900, -100] * 2, (ROWS, 8))
SCALES = np.array([0.5, 1e-4, 0.1, 1e-4] * 2)
Z = phasors(RAW * SCALES * ([1, 180 / np.pi] * 4))
NAMES = ["FARM.V1", "FARM.I1", "DOCK.V1", "DOCK.I1"]
FIELDS = [
    f"{name.replace('.', ':')},{ph},,{unit}"
    for name in NAMES
    for ph, unit in (("Pm", "VA"["I" in name]), ("Pa", "rad"))
]
DIGITALS = [*(f"TQ_CNT{k}" for k in range(4)), *(f"SPARE{k}" for k in range(12)), "DOCK:PMUTR", "DOCK:DTVLD"]
PACKING = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def configuration(
    year=2013, kind="ASCII", fields=FIELDS, scales=SCALES, ratio="1,1,P", rates=f"1\n50,{ROWS}", zone="0,0"
):
    old = year == 1991
    analogs = [
        f"{k},{each},{a},0,0,-32767,32767" + f",{ratio}" * (not old)
        for k, (each, a) in enumerate(zip(fields, scales, strict=True), 1)
    ]
    digitals = [f"{k},{name}{',,' * (not old)},0" for k, name in enumerate(DIGITALS, 1)]
    start = f"{'03/17/26' if old else '17/03/2026'},12:00:00.000000"
    ending = {1991: [], 1999: ["1"], 2013: ["1", zone, "0,0"]}[year]
    first = "Coast,7" + f",{year}" * (not old)
    return "\r\n".join([first, "26,8A,18D", *analogs, *digitals, "50", rates, start, start, kind, *ending, ""])


def data(kind="ASCII", raw=RAW, stamps=range(0, 20_000 * ROWS, 20_000), bits=(0,) * ROWS):
    rows = list(enumerate(zip(stamps, np.array(raw, object).tolist(), bits, strict=True), 1))
    if kind == "ASCII":
        lines = ([n, stamp, *row, *(word >> k & 1 for k in range(18))] for n, (stamp, row, word) in rows)
        return "".join(",".join(map(str, line)) + "\r\n" for line in lines).encode() + b"\x1a"
    return b"".join(struct.pack(f"<II8{PACKING[kind]}I", n, stamp, *row, word) for n, (stamp, row, word) in rows)


@pytest.fixture
def record(tmp_path):
    def record(cfg, dat):
        (tmp_path / "event.cfg").write_bytes(cfg.encode())
        (tmp_path / "event.dat").write_bytes(dat)
        return tmp_path / "event.cfg"

    return record


@pytest.mark.parametrize(
    ("year", "kind"),
    [(year, kind) for year in (1991, 1999) for kind in ("ASCII", "BINARY")]
    + [(2013, kind) for kind in ("ASCII", *PACKING)],
)
def test_every_revision_and_type_of_data(record, year, kind):
    path = record(configuration(year, kind), data(kind))
    read = Read(path).check(T, Z)
    assert (read.names, "no zone" in read.notes) == (NAMES, year < 2013)
    independent = comtrade.load(str(path), use_double_precision=True)
    np.testing.assert_allclose(np.abs(read.z), np.transpose(independent.analog)[:, ::2])


@pytest.mark.parametrize("kind", ["ASCII", *PACKING])
def test_a_combined_file(tmp_path, kind):
    dat = data(kind)
    heading = "DAT ASCII" if kind == "ASCII" else f"DAT BINARY: {len(dat)}"
    sections = {"CFG": configuration(kind=kind), "INF": "", "HDR": "Tür 3\r\n", heading: ""}
    text = "".join(f"--- file type: {name} ---\r\n{body}" for name, body in sections.items())
    (path := tmp_path / "event.cff").write_bytes(text.encode("utf-8-sig") + dat)
    Read(path).check(T, Z)


def test_a_record_is_read_once_whichever_files_are_named(record):
    path = record(configuration(), data())
    Read(path.with_suffix(".dat")).check(T, Z)
    Read(path, path.with_suffix(".dat"), path.with_suffix(".hdr")).check(T, Z)
    path.with_suffix(".dat").unlink()
    with pytest.raises(StreamidError, match=r"beside it in event\.dat"):
        Read(path)


def test_zones(record):
    Read(record(configuration(zone="-5h30,x"), data()), zone=ZoneInfo("Europe/Zurich")).check(T + 19_800, Z)
    Read(record(configuration(1999), data()), zone=ZoneInfo("Europe/Zurich")).check(T - 3600, Z)


@pytest.mark.parametrize(
    ("rates", "stamps", "seconds"),
    [
        ("1\n50,8", [0] * 8, np.arange(8) / 50),
        ("1\n50,8", [2**32 - 1] * 8, np.arange(8) / 50),
        ("2\n50,4\n10,8", [0] * 8, [0, 0.02, 0.04, 0.06, 0.16, 0.26, 0.36, 0.46]),
        ("1\n50,8", [20_000 * k for k in (0, 1, 2, 3, 9, 10, 11, 12)], np.array([0, 1, 2, 3, 9, 10, 11, 12]) / 50),
        ("0\n0,8", [k * 10**9 % 2**32 for k in range(8)], 1000 * np.arange(8)),
    ],
)
def test_times_from_rates_or_stamps(record, rates, stamps, seconds):
    path = record(configuration(kind="BINARY", rates=rates), data("BINARY", stamps=stamps))
    Read(path).check(NOON + np.array(seconds), Z)


def test_secondary_values_become_primary(record):
    Read(record(configuration(ratio="600,5,S"), data())).check(T, 120 * Z)


def test_other_ways_to_name_the_parts(record):
    by_unit = [f"{name},A,,{unit}" for name in ("U", "I", "U2", "I2") for unit in ("kV", "deg")]
    read = Read(record(configuration(fields=by_unit, scales=SCALES * ([1e-3, 180 / np.pi] * 4)), data())).check(T, Z)
    assert read.recording.channels["Coast.U"] == "va"
    rectangular = [f"FARM:V,{phase}{part},,V" for phase in "ABCP" for part in "ri"]
    read = Read(record(configuration(fields=rectangular, scales=[1] * 8), data()))
    assert read.check(T, RAW.astype(float).view(complex)).names == [f"FARM.V {phase}" for phase in "ABCP"]


@pytest.mark.parametrize(
    ("kind", "mark"), [("ASCII", 99999), ("ASCII", ""), ("BINARY", -(2**15)), ("BINARY32", -(2**31))]
)
def test_missing_values_and_flags(record, kind, mark):
    raw, z = RAW.astype(object), Z.copy()
    raw[0, :2], z[0, 0], z[2, 2:] = mark, np.nan, np.nan
    bits = [0, 1 << 16, 1 << 17, 0b0100, 0, 0, 0, 0b1111]  # a trigger, invalid data, a good clock and a failed one
    Read(record(configuration(kind=kind), data(kind, raw, bits=bits))).check(T[:7], z[:7], dropped={"stat": 2})


@pytest.mark.parametrize("kind", ["ASCII", "FLOAT32"])
def test_a_record_cut_short_gives_its_whole_samples(record, kind):
    path = record(configuration(kind=kind), data(kind)[:-20])
    Read(path).check(T[:7], Z[:7], dropped={"malformed": 1, "empty": 1})


@pytest.mark.parametrize(
    ("cfg", "expected"),
    [
        (configuration(fields=[f"I{k},A,,A" for k in range(8)]), "record of waveforms"),
        (configuration(kind="FLOAT64"), "expected ASCII, BINARY"),
        (configuration().replace("17/03", "03/17"), "line 32 of the configuration, '03/17/2026"),
        (configuration().replace("8A", "80000000000A"), "more channels"),
        (configuration()[:700], "of the configuration"),
    ],
)
def test_what_cannot_be_used_is_named(record, cfg, expected):
    with pytest.raises(StreamidError, match=expected):
        Read(record(cfg, data()))
