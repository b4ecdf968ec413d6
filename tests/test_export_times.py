"""Times as other tools write them."""

from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from streamid import StreamidError
from streamid.cli.common import time_options
from streamid.formats import delimited
from support.exports import NOON, PLAIN, Read, phasors, polar, stamped, write

FAST = NOON + 43_199.7 + np.arange(20) / 25  # across midnight
ZURICH, NEW_YORK = ZoneInfo("Europe/Zurich"), ZoneInfo("America/New_York")
AUTUMN = datetime(2026, 10, 25, 1, tzinfo=UTC).timestamp()  # when Zurich's clocks go back
NOMINAL = datetime(2010, 1, 1, tzinfo=UTC).timestamp()


def seconds_since(t, *day):
    return (datetime.fromtimestamp(t, UTC) - datetime(*day, tzinfo=UTC)) / timedelta(seconds=1)


def fracsec(base, top=0):
    return lambda t: f"{int(round(t, 3))},{round(round(t, 3) % 1 * base) + (top << 24)}"


@pytest.fixture
def table(tmp_path):
    def table(header, spell, times=FAST, name="feed.csv"):
        rows = ([spell(t), *row] for t, row in zip(times.tolist(), polar(len(times)), strict=True))
        return write(tmp_path / name, [header, *PLAIN], *rows)

    return table


@pytest.fixture(params=[1 << 16, 20], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(delimited, "_BYTES_A_COLUMN", request.param)


SPELLINGS = {
    ".NET ticks": ("Timestamp", lambda t: round(seconds_since(t, 1, 1, 1) * 1e3) * 10**4),
    "Windows file times": ("time", lambda t: round(seconds_since(t, 1601, 1, 1) * 1e3) * 10**4),
    "tenths of microseconds": ("time", lambda t: round(t * 1e3) * 10**4),
    "LabVIEW": ("time", lambda t: seconds_since(t, 1904, 1, 1)),
    "serial days": ("Date", lambda t: seconds_since(t, 1899, 12, 30) / 86400),
    "MATLAB": ("t", lambda t: seconds_since(t, 1, 1, 1) / 86400 + 367),
    "digits alone": ("time", lambda t: stamped(t, "%Y%m%d%H%M%S.%f")),
    "an abbreviated zone": ("time", lambda t: stamped(t, "%Y-%m-%d %H:%M:%S.%f %Z", NEW_YORK)),
    "microseconds in FRACSEC": ("SOC,FRACSEC", fracsec(10**6)),
    "24 bits in FRACSEC": ("soc,frac_sec", fracsec(2**24)),
    "20 bits in FRACSEC": ("SOC,FracSec", fracsec(2**20)),
    "a good time quality in FRACSEC": ("SOC,FRACSEC", fracsec(10**6, top=0x04)),
    "nanoseconds in FRACSEC": ("SOC,FRACSEC", fracsec(10**9)),
    "a fraction": ("SOC,fraction", lambda t: f"{int(round(t, 3))},{round(t, 3) % 1:.3f}"),
    "milliseconds apart": ("Date,Time,ms", lambda t: stamped(t, "%d.%m.%Y,%H:%M:%S,%f")[:-3]),
    "a logger's date and time": ("Date Stamp,Time Stamp", lambda t: stamped(t, "%m/%d/%Y,%I:%M:%S.%f %p")),
    "the time before the date": ("UTC time,UTC date", lambda t: stamped(t, "%H:%M:%S.%f,%Y-%m-%d")),
    "a time of day with a zone": ("date,time", lambda t: stamped(t, "%Y-%m-%d,%H:%M:%S.%f%z", NEW_YORK)),
    "a date and a time in digits": ("date,time", lambda t: stamped(t, "%Y%m%d,%-H%M%S.%f")),
    "a serial day and its fraction": ("date,time", lambda t: f"{int(t // 86400) + 25569},{t % 86400 / 86400:.12f}"),
    "a column for each field": ("Year,Month,Day,Hour,Minute,Second", lambda t: stamped(t, "%Y,%m,%d,%H,%M,%S.%f")),
    "a row index first": (",Logged time", lambda t: f"{round((t - FAST[0]) * 25)},{stamped(t)}"),
    "elapsed beside dated times": ("time,utc_stamp", lambda t: f"{t - FAST[0]},{t}"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_same_times(table, name):
    Read(table(*SPELLINGS[name])).check(FAST, phasors(polar(20)))


@pytest.mark.parametrize(("step", "digits"), [(60, 5), (900, 6), (3600, 10), (1, 8)])
def test_serial_days_with_few_digits_fall_on_whole_seconds(table, step, digits):
    times = NOON + step * np.arange(20)
    path = table("time", lambda t: round(seconds_since(t + 3600, 1899, 12, 30) / 86400, digits), times)
    assert "serial days" in Read(path, zone=ZURICH).check(times, phasors(polar(20)), seconds=0).notes


@pytest.mark.parametrize(
    ("header", "spell", "offset"),
    [
        ("time", lambda t: t - FAST[0], 0),
        ("", lambda t: t - FAST[0], 0),
        ("time", lambda t: t - FAST[0] + 46_000, 46_000),  # as serial days these would be in 2025
        ("Elapsed (ms)", lambda t: round((t - FAST[0]) * 1000), 0),
        ("t_us", lambda t: round((t - FAST[0]) * 1e6), 0),
        ("time", lambda t: stamped(t, "%H:%M:%S.%f"), FAST[0] % 86400),
    ],
)
def test_elapsed_times_count_from_the_given_start_or_from_a_stated_one(table, header, spell, offset):
    path, elapsed, z = table(header, spell), FAST - FAST[0] + offset, phasors(polar(20))
    assert "--start" in Read(path).check(NOMINAL + elapsed, z).notes
    assert not Read(path, start=NOON).check(NOON + elapsed, z).notes
    with pytest.raises(StreamidError, match=r"another file's.*--start"):
        Read(path, table(header, spell, name="other.csv"))


def test_a_clock_that_is_set_late_in_the_file_is_not_taken_for_elapsed_time(table):
    times = np.append(np.arange(400.0), NOON + np.arange(10))
    Read(table("time", repr, times)).check(times, phasors(polar(410)))


@pytest.mark.parametrize(
    ("header", "spell", "expected"),
    [
        ("", lambda t: round((t - FAST[0]) * 25), "column named time.*row number"),
        ("Sample", lambda t: 45_000 + round((t - FAST[0]) * 25), "column named time.*row number"),
        ("time", lambda t: stamped(t, "%M:%S.%f")[:7], "spreadsheet has rounded"),
        ("time", lambda t: stamped(t, "%Y-%m-%d %H:%M:%S.%f CST"), "line 2.*CST.*--timezone"),
        ("time", lambda t: stamped(t, "%Y-%m-%d %H:%M:%S"), "same time.*--rate"),
        ("time", lambda t: f"{t / 86400 + 25569:.4f}", "same time"),
    ],
)
def test_what_is_no_time_or_has_lost_a_part_is_named(table, header, spell, expected):
    with pytest.raises(StreamidError, match=expected):
        Read(table(header, spell))


def test_the_time_base_must_be_given_if_no_second_ends_in_the_file(table):
    path = table("SOC,FRACSEC", fracsec(10**6), times := NOON + np.arange(5) / 25)
    with pytest.raises(StreamidError, match="--time-base 1000000"):
        Read(path)
    with pytest.raises(StreamidError, match="reaches 160 seconds"):
        Read(path, time_base=1000)
    Read(path, time_base=10**6).check(times, phasors(polar(5)))


def test_a_poor_time_quality_in_fracsec_voids_its_row(table):
    path = table("SOC,FRACSEC", lambda t: fracsec(10**6, top=0x0F * (t == FAST[3]))(t))
    Read(path).check(np.delete(FAST, 3), np.delete(phasors(polar(20)), 3, axis=0), dropped={"stat": 1})


@pytest.mark.parametrize(
    ("first", "last", "step"),
    [(-7200, 7200, 900), (-14400, 14400, 3600), (-1800, 1800, 60), (600, 5400, 300), (-7200, -600, 300)],
)
def test_the_hour_that_comes_twice(table, blocks, first, last, step):
    times = AUTUMN + np.arange(first, last, step)
    path = table("time", lambda t: stamped(t, zone=ZURICH), times)
    Read(path, zone=ZURICH).check(times, phasors(polar(len(times))))
    if first < 0 < last:
        with pytest.raises(StreamidError, match=r"summer time ends.*--timezone"):
            Read(path)


def test_the_hour_that_comes_twice_in_two_years_and_in_parquet(tmp_path):
    times = np.add.outer([AUTUMN, AUTUMN + 371 * 86400], np.arange(-5400, 5400, 900)).ravel()
    local = [datetime.fromtimestamp(t, ZURICH).replace(tzinfo=None) for t in times]
    columns = dict(zip(["time", *PLAIN], [local, *polar(len(times)).T], strict=True))
    pyarrow.parquet.write_table(pa.table(columns), path := tmp_path / "feed.parquet")
    Read(path, zone=ZURICH).check(times, phasors(polar(len(times))))


def test_local_times_that_the_zone_does_not_settle(table):
    path = table("time", lambda t: stamped(t, zone=ZURICH), times := AUTUMN + np.arange(60.0, 600, 60))
    with pytest.raises(StreamidError, match="comes twice"):
        Read(path, zone=ZURICH)
    Read(path, zone=time_options("+01:00", None, None, None, None).zone).check(times, phasors(polar(9)))
    spring = datetime(2026, 3, 29, tzinfo=UTC).timestamp() + np.arange(0, 9000, 900)
    with pytest.raises(StreamidError, match="02:15:00 does not exist"):
        Read(table("time", lambda t: stamped(t, zone=timezone(timedelta(hours=1))), spring), zone=ZURICH)
    Read(table("time", lambda t: stamped(t, zone=ZURICH), spring), zone=ZURICH).check(spring, phasors(polar(10)))


def test_a_header_that_says_utc_outweighs_the_flag(table):
    assert not Read(table("Time (UTC)", stamped), zone=ZURICH).check(FAST, phasors(polar(20))).notes


@pytest.mark.parametrize(("spelling", "rate", "run"), [("%d.%m.%Y %H:%M:%S", 10, 10), ("%d.%m.%Y %H:%M", 0.1, 6)])
def test_cut_stamps_are_spread_at_the_given_rate(table, spelling, rate, run):
    rows = np.delete(np.arange(4, 6 * run - 2), 3 * run)  # Both ends are cut off, and the fourth stamp lacks a row.
    path, whole = table("time", lambda t: stamped(t, spelling), times := NOON + rows / rate), rows // run != 3
    with pytest.raises(StreamidError, match=f"{run} rows.*--rate {rate}"):
        Read(path)
    with pytest.raises(StreamidError, match="would make that"):
        Read(path, rate=3 * rate)
    Read(path, rate=rate).check(times[whole], phasors(polar(len(rows)))[whole], dropped={"malformed": run - 1})


def test_cut_stamps_are_spread_across_blocks(table, monkeypatch):
    monkeypatch.setattr(delimited, "_BYTES_A_COLUMN", 300)
    path = table("time", int, times := NOON + np.arange(3, 200) / 10)
    Read(path, rate=10).check(times, phasors(polar(197)))


@pytest.mark.parametrize(
    "flags", [{"zone": "Mars"}, {"zone": "+25:00"}, {"start": "01/02/2026"}, {"rate": float("nan")}]
)
def test_a_wrong_flag_is_named(flags):
    with pytest.raises(StreamidError, match=f"--(time)?{next(iter(flags))}: expected"):
        time_options(**dict.fromkeys(["zone", "date_order", "start", "time_base", "rate"]) | flags)
