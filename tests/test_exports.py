"""Files as devices and people save them. Each gives the clean file's result, or an error that names the cause."""

import bz2
import gzip
import lzma
import zipfile
from datetime import UTC, datetime
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from streamid import StreamidError
from streamid.cli.convert import convert
from streamid.formats.drops import Drops
from streamid.formats.files import Recording
from streamid.formats.frames import Frames
from streamid.formats.sources import Sources
from streamid.formats.times import TimeOptions
from support.feeds import DAY, START, message

CHANNELS = ["b0.v", "b0.i", "bü1.v"]
HEADER = ["time", *(f"{name}.{part}" for name in CHANNELS for part in ("mag", "ang"))]
TIMES = START + 13 * DAY + 13 * 3600 + np.arange(5) * 0.25  # on 14 January


@cache
def numbers():
    return np.round(np.random.default_rng(0).uniform([7000, -180] * 3, [7400, 180] * 3, (5, 6)), 4)


def text(header=HEADER, time=repr, number=repr, delimiter=",", scale=1):
    rows = [[time(t), *map(number, row)] for t, row in zip(TIMES.tolist(), (numbers() * scale).tolist(), strict=True)]
    return "".join(delimiter.join(row) + "\n" for row in [header, *rows])


def dated(spelling, zone=UTC):
    return lambda t: datetime.fromtimestamp(t, zone).strftime(spelling)


def read(path, names=CHANNELS, **options):
    drops = Drops()
    return Frames.join(list(Recording([path], TimeOptions(**options)).read(Sources.plain(names), drops))), drops


def check(path, names=CHANNELS, **options):
    frames, drops = read(path, names, **options)
    np.testing.assert_allclose(frames.t, TIMES, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        frames.value, (numbers()[:, ::2] * np.exp(1j * np.radians(numbers()[:, 1::2]))).ravel(), rtol=1e-12
    )
    return drops


def comma(value):
    return repr(value).replace(".", ",")


SAME = {
    "byte-order mark": text().encode("utf-8-sig"),
    "UTF-16": text(delimiter="\t").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "Windows-1252": text().encode("cp1252"),
    "CRLF": text().replace("\n", "\r\n"),
    "CR": text().replace("\n", "\r"),
    "semicolons and decimal commas": text(time=comma, number=comma, delimiter=";"),
    "quoted decimal commas": text(number=lambda x: f'"{comma(x)}"', time=lambda t: f'"{comma(t)}"'),
    "grouped thousands": text(number=lambda x: f'"{x:,.4f}"'),
    "spaces and a true minus": text(number=lambda x: repr(x).replace("-", "−"), delimiter=" , "),
    "title rows": "sep=,\nExport of 14.01.2026, feeder north\n\n" + text(),
    "empty rows": text().replace("\n", "\n\n,,,,,,\n"),
    "a repeated header": text().replace("\n17", f"\n{','.join(HEADER)}\n17", 2),
    "trailing commas": text().replace("\n", ",\n"),
    "upper case": text([cell.upper() for cell in HEADER]),
    "an unnamed time column": text(["", *HEADER[1:]]),
    "units": text(
        ["Time (s)", *(f"{n}-{p}" for n in CHANNELS for p in ("Mag [kVrms]", "Ang [rad]"))],
        scale=np.array([1e-3, np.pi / 180] * 3),
    ),
    "a row of units": text(scale=np.array([1e-3, 1] * 3)).replace("\n", "\ns,kV,deg,kA,deg,kV,deg\n", 1),
    "milliseconds": text(time=lambda t: str(int(t * 1000))),
    "nanoseconds": text(time=lambda t: str(int(t * 1000) * 10**6)),
    "ISO": text(time=dated("%Y-%m-%d %H:%M:%S.%f")),
    "ISO with an offset": text(time=dated("%Y-%m-%dT%H:%M:%S.%f%z", ZoneInfo("Asia/Kolkata"))),
    "day first": text(time=dated("%d/%m/%Y %H:%M:%S.%f")),
    "month first": text(time=dated("%m/%d/%y %I:%M:%S.%f %p")),
    "dots": text(time=dated("%d.%m.%Y %H:%M:%S,%f"), number=comma, delimiter=";"),
    "a month's name": text(time=dated("%d-%b-%Y %H:%M:%S.%f UTC")),
    "date and time apart": text(["Date", *HEADER], time=dated("%Y/%m/%d,%H:%M:%S.%f")),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_frames(tmp_path, name):
    (path := tmp_path / "feed").write_bytes(SAME[name].encode() if isinstance(SAME[name], str) else SAME[name])
    assert not check(path).counts


def test_a_zip_archive_and_a_footer(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "feed.zip", "w") as archive:
        archive.writestr("feed.csv", text() + "End of export\n")
    assert dict(check(path).counts) == {"malformed": 1}


@pytest.mark.parametrize("time", [TIMES, (TIMES * 1000).astype("datetime64[ms]"), (TIMES * 1000).astype(int) * 1000])
def test_parquet(tmp_path, time):
    pyarrow.parquet.write_table(
        pa.table(dict(zip(HEADER, [time, *numbers().T], strict=True))), tmp_path / "feed.parquet"
    )
    check(tmp_path / "feed.parquet")


@pytest.mark.parametrize("style", [("{}MAG", "{}ANG"), ("{}-Mag [Vrms]", "{}-Ang [Deg]"), ("{} Magnitude", "{} Angle")])
def test_a_file_for_each_device_is_known_by_its_name(tmp_path, style):
    (path := tmp_path / "B90_raw_data.csv").write_text(
        text(["", *(each.format(n) for n in ("L1", "C1", "L2") for each in style)])
    )
    check(path, ["B90.L1", "B90.C1", "B90_raw_data.L2"])
    assert not Recording([path], TimeOptions()).has("B9.L1")
    assert Recording([path], TimeOptions()).names(["B90.L1"]) == ["B90.L1", "B90_raw_data.C1", "B90_raw_data.L2"]


def test_a_zone_and_a_date_order_can_be_given(tmp_path):
    zone = ZoneInfo("Europe/Zurich")
    (path := tmp_path / "feed.csv").write_text(text(time=dated("%Y-%m-%d %H:%M:%S.%f", zone)))
    assert "no zone" in Recording([path], TimeOptions()).notes[0]
    check(path, zone=zone)
    path.write_text(text(time=dated("01/02/%Y %H:%M:%S.%f")))
    assert read(path, date_order="dmy")[0].t[0] - read(path, date_order="mdy")[0].t[0] == 30 * DAY


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (text(time=dated("01/02/%Y %H:%M:%S.%f")), "day first or month first.*--date-order"),
        (text(number=lambda x: f'"{abs(x) % 900 + 1:.3f}"'.replace(".", ",")), "cannot tell what the comma"),
        (text(number=comma, time=comma, delimiter=";") + "1768395610;7.300;1;1;1;1;1\n", "line 7.*decimal mark ','"),
        (text(time=lambda t: f"{t:.5E}"), "rounded"),
        ("\n".join([",".join(HEADER), *text().splitlines()[:0:-1]]), "newest row comes first"),
        (text().replace("b0.v.mag", "b0.v.mag [pu]"), "expected V, kV, A or kA"),
        (text() + text(HEADER[::-1]), "line 7: a second header"),
        (gzip.compress(text().encode())[:-20], "ended before"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(tmp_path, content, expected):
    (path := tmp_path / "feed.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(StreamidError, match=expected):
        read(path)


def test_convert_joins_the_messages_of_an_instant_and_keeps_names_from_being_formulas(tmp_path):
    lines = [message(START, {"=a.v": [1, 2]}), message(START, {"b.v": [3, 4]}), message(START, {"b.v": [5, 6]})]
    (tmp_path / "in.jsonl").write_bytes(b"\n".join(lines))
    convert([tmp_path / "in.jsonl"], out := tmp_path / "out.csv")
    assert out.read_text().splitlines() == [
        "time,'=a.v.mag,'=a.v.ang,b.v.mag,b.v.ang",
        f"{START}.0,1.0,2.0,3.0,4.0",
        f"{START}.0,,,5.0,6.0",
    ]
    assert list(Recording([out], TimeOptions()).channels) == ["=a.v", "b.v"]


def test_convert_reads_a_stat_with_a_decimal_point_and_reports_a_time_that_is_no_number(tmp_path, capsys):
    lines = [f'{{"t": {t}, "stat": 0.0, "phasors": {{"a.v": [230, 0]}}}}\n' for t in ("NaN", "1767225600")]
    (tmp_path / "in.jsonl").write_text("".join(lines))
    convert([tmp_path / "in.jsonl"], out := tmp_path / "out.csv")
    assert out.read_text().splitlines()[1:] == ["1767225600.0,230.0,0.0"]
    assert "1 message [bad_time]" in capsys.readouterr().out


def test_a_dash_in_a_row_of_units_is_no_unit(tmp_path):
    (tmp_path / "in.csv").write_text("time,a.v.mag,a.v.ang\n,-,-\n1767225600,230,5\n")
    convert([tmp_path / "in.csv"], out := tmp_path / "out.csv")
    assert out.read_text().splitlines()[1:] == ["1767225600.0,230.0,5.0"]
