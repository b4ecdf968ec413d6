"""COMTRADE (IEEE C37.111) records of phasors: a .cfg with its .dat, or both in one .cff.

The `comtrade` package reads the configuration. The data are read here, in blocks, since the package holds a whole
record in memory and pads one that was cut short with zeros.
"""

import io
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from streamid.arrays import Real
from streamid.errors import StreamidError, quoted
from streamid.formats.cells import Column
from streamid.formats.clock import NO_ZONE
from streamid.formats.delimited import Delimited
from streamid.formats.drops import Drop, Drops
from streamid.formats.names import Label, find_phasors
from streamid.formats.quality import NOT_SYNCHRONISED, WORST_TIME_QUALITY
from streamid.formats.rows import Blocks, Table
from streamid.formats.streams import BLOCK_BYTES, LONGEST_LINE, InputFile
from streamid.formats.times import TimeOptions, unix_time, usual_step

_BINARY = {"BINARY": ("<i2", -(2**15)), "BINARY32": ("<i4", -(2**31)), "FLOAT32": ("<f4", math.nan)}  # and "missing"
_STAMP_RANGE = 2**32
_SECTION = rb"(?im)^--- *file type: *([a-z]+)[^\r\n]*\r?\n"
# The standard's schema for phasors: a part is the second letter of the phase field, and STAT is a set of digitals.
_PARTS = {"m": "mag", "a": "ang", "r": "real", "i": "imag"}
_BAD_STAT_BIT = r"(?i)(.*)[:_ ](SORT|SYNC|PMUERR|DTVLD)"


def comtrade_table(file: InputFile, options: TimeOptions) -> Table:
    record = _Record(file, options)
    cfg = record.cfg
    labels = _labels(cfg.analog_channels)
    digitals = {channel.name: len(labels) + k for k, channel in enumerate(cfg.status_channels)}
    quality = [digitals[name] for k in range(4) if (name := f"TQ_CNT{k}") in digitals]
    stations: dict[str, list[int]] = {}
    for name, place in digitals.items():
        if found := re.fullmatch(_BAD_STAT_BIT, name):
            stations.setdefault(Label.parse(found[1]).name.removesuffix(".stat"), []).append(place)
    if len(stations) == 1 and not any(label.name.startswith(tuple(stations)) for label in labels):
        stations = {"PMU": stations.popitem()[1]}

    def blocks(wanted: Sequence[int], drops: Drops) -> Blocks:
        for t, values in record.blocks(drops):
            bad = [(values[:, bits] == 1).any(axis=1) for bits in stations.values()]
            bad.append(values[:, quality] @ 2 ** np.arange(len(quality)) > WORST_TIME_QUALITY)
            yield t, np.column_stack([values[:, : len(labels)], NOT_SYNCHRONISED * np.array(bad).T])[:, wanted]

    flags = [Label(f"{station} stat") for station in [*stations, "time"]]
    advice = (
        "no two of its channels are the magnitude and the angle of a phasor. A record of waveforms cannot be used: "
        "export the synchrophasors"
    )
    device = cfg.station_name or file.path.name.split(".")[0]
    return Table([record.data], device, labels + flags, blocks, record.notes, advice=advice)


def _labels(channels: list[Any]) -> list[Label]:
    """`STATION:PHASOR` becomes `STATION.PHASOR`, with the part that the phase field or the unit tells."""
    labels = [Label.parse(each.name, each.uu) for each in channels]
    is_angle = [bool(re.match(r"(?i)deg|rad|°", label.unit)) for label in labels]
    with_angle = {label.name for label, own in zip(labels, is_angle, strict=True) if own}
    counts = Counter(label.name for label in labels)
    fields = defaultdict[tuple[str, int], set[str]](set)  # the circuits and phases that tell namesakes apart
    for each, label in zip(channels, labels, strict=True):
        fields[label.name, 0].add(each.ccbm)
        fields[label.name, 1].add(each.ph[:1])
    once = [label if counts[label.name] == 1 else Label("") for label in labels]
    named = {k for phasor in find_phasors(once).values() for k in (phasor.first, phasor.second)}
    for k, (each, label) in enumerate(zip(channels, labels, strict=True)):
        name, phase = label.name.replace(":", ".", "." not in label.name), each.ph.upper()
        part = _PARTS.get(each.ph[1:].lower(), "") if phase != "CA" else ""
        part = part or ("ang" if is_angle[k] else "mag" if label.name in with_angle else "")
        phase = phase[:1] if re.fullmatch(r"[ABC123][MARIN]?", phase) else ""
        if k not in named and part:
            extras = [text for j, text in enumerate((each.ccbm, each.ph[:1])) if len(fields[label.name, j]) > 1]
            name = " ".join([name, *(extras if counts[label.name] > 2 else []), part])
        description = f"{label.description} phase {phase}" if phase else label.description
        labels[k] = Label(name, label.unit, description)
    return labels


class _Record:
    def __init__(self, file: InputFile, options: TimeOptions) -> None:
        self.notes = list[str]()
        with file.open() as stream:
            head = stream.read(LONGEST_LINE)
        sections = {found[1].upper(): found for found in _sections(head)}
        if b"CFG" in sections and b"DAT" in sections:
            start = sections[b"CFG"].end()
            text = head[start : min(each.start() for each in sections.values() if each.start() >= start)]
            self.data, self._offset = file, sections[b"DAT"].end()
            encoding = "utf-8" if text.decode(errors="ignore").encode() == text else "cp1252"
        else:
            text, self.data, self._offset, encoding = head, InputFile(_data_path(file.path)), 0, file.encoding
        self._skip = head.count(b"\n", 0, self._offset)
        self.cfg = cfg = _configuration(file.path, text.decode(encoding, "replace"))
        self._kind = cfg.ft.upper().strip("\x1a")
        if self._kind not in ("ASCII", *_BINARY):
            raise StreamidError(f"{file.path}: expected ASCII, BINARY, BINARY32 or FLOAT32 data, got {quoted(cfg.ft)}")
        self._start = self._find_start(file.path, options)
        self._scales, self._offsets = np.array([_scaling(each) for each in cfg.analog_channels]).reshape(-1, 2).T

    def blocks(self, drops: Drops) -> Blocks:
        """The times, and the analog channels in primary units followed by the digitals."""
        analogs, rows, last = self.cfg.analog_count, 0, np.zeros(0)
        tick, by_stamps = self.cfg.time_base * self.cfg.timemult, None
        for block in self._text_blocks(drops) if self._kind == "ASCII" else self._binary_blocks(drops):
            t, stamps = self._by_rates(block[:, 0]), block[:, 1].copy()
            known = np.isfinite(stamps) & (stamps != _STAMP_RANGE - 1)
            if known.any():  # At a microsecond a count, 32 bits start again after 72 minutes.
                steps = np.diff(stamps[known], prepend=last[:1] if len(last) else stamps[known][:1])
                turns = np.cumsum(steps < -_STAMP_RANGE / 2) + (last[1] if len(last) else 0)
                last = np.array([stamps[known][-1], turns[-1]])
                stamps[known] += turns * _STAMP_RANGE
                if by_stamps is None:  # The stamps show gaps, and the rates do not. But a rate comes first.
                    step = usual_step(t)
                    by_stamps = not step or math.isclose(usual_step(stamps[known]) * tick, step, rel_tol=0.1)
            t = np.where(known & bool(by_stamps), stamps * tick, t)
            block[:, 2 : 2 + analogs] = block[:, 2 : 2 + analogs] * self._scales + self._offsets
            rows += len(block)
            yield self._start + t, block[:, 2:]
        if (lacking := self.cfg.sample_rates[-1][1] - rows) > 0:
            drops.add(Drop.EMPTY, lacking, f"{self.data.path.name} has {rows:,} of {rows + lacking:,} samples")

    def _by_rates(self, numbers: Real) -> Real:
        """The seconds from the first sample, or NaN if the record has no fixed rate."""
        rates, ends = np.array(self.cfg.sample_rates, float).T
        if not (rates > 0).all():
            return np.full(len(numbers), np.nan)
        firsts = np.append(1, ends[:-1])
        starts = np.append(0, np.cumsum((ends - firsts) / rates)[:-1])
        own = np.minimum(np.searchsorted(ends, numbers), len(ends) - 1)
        return starts[own] + (numbers - firsts[own]) / rates[own]

    def _text_blocks(self, drops: Drops) -> Iterator[Real]:
        analogs = self.cfg.analog_channels
        header = ["sample", "time", *(each.name or "?" for each in analogs + self.cfg.status_channels)]
        mark = 999_999 if self.cfg.rev_year == "1991" else 99_999
        missing = [mark if each.cmax <= mark else np.nan for each in analogs]
        for block in Delimited(self.data, header, self._skip).blocks(list(map(Column, range(len(header)))), drops):
            values = block[:, 2 : 2 + len(analogs)]
            values[values == missing] = np.nan
            yield block

    def _binary_blocks(self, drops: Drops) -> Iterator[Real]:
        cfg, (number, missing) = self.cfg, _BINARY[self._kind]
        digital_bytes = 2 * math.ceil(cfg.status_count / 16)
        row = np.dtype(
            [("head", "<u4", (2,)), ("analog", number, (cfg.analog_count,)), ("bits", "u1", (digital_bytes,))]
        )
        with self.data.open() as stream:
            stream.read(self._offset)
            while data := stream.read((BLOCK_BYTES // 4 // row.itemsize + 1) * row.itemsize):
                rows = np.frombuffer(data, row, len(data) // row.itemsize)
                if rest := data[rows.nbytes :].strip(b"\r\n\x1a"):
                    drops.add(Drop.MALFORMED, example=f"the last {len(rest)} bytes of {self.data.path.name}")
                with np.errstate(invalid="ignore"):
                    analog = rows["analog"].astype(float)
                analog[analog == (-1 if cfg.rev_year == "1991" else missing)] = np.nan
                bits = np.unpackbits(rows["bits"], axis=1, count=cfg.status_count, bitorder="little")
                yield np.column_stack([rows["head"], analog, bits])

    def _find_start(self, path: Path, options: TimeOptions) -> float:
        """Only since 2013 does a record say how far its times are from UTC."""
        start = self.cfg.start_timestamp
        start = start.replace(year=start.year + 2000) if start.year < 100 else start
        if code := re.fullmatch(r"([+-]?)(1?\d)(?:h([0-5]\d))?", self.cfg._time_code or ""):
            east = timedelta(hours=int(code[2]), minutes=int(code[3] or 0))
            return unix_time(start, timezone(-east if code[1] == "-" else east))
        self.notes += [] if options.zone else [f"{path}: {NO_ZONE}"]
        zone = options.zone or UTC
        if unix_time(start, zone) != unix_time(start.replace(fold=1), zone):
            raise StreamidError(
                f"{path}: the clocks of {zone} change at {start}: give the offset, such as --timezone +02:00"
            )
        return unix_time(start, zone)


def _sections(head: bytes) -> Iterator[re.Match[bytes]]:
    """The headings of a .cff, up to that of the data."""
    for found in re.finditer(_SECTION, head.replace(b"\xef\xbb\xbf", b"\n\n\n", 1)):
        yield found
        if found[1].upper() == b"DAT":
            return


def _configuration(path: Path, text: str) -> Any:
    from comtrade import Cfg  # slow to import

    lines = [line.strip() for line in text.strip().splitlines()]
    counts = re.findall(r"\d+", "".join(lines[1:2]))
    if sum(int(count[:20]) for count in counts[1:]) > len(lines):
        raise StreamidError(f"{path}: line 2 counts more channels than the file describes")
    lines = [re.sub(r"^([\d/]+, *\d+:\d\d:\d\d)$", r"\1.0", line) for line in lines]  # The package needs a fraction.
    cfg, stream = Cfg(ignore_warnings=True), io.StringIO("\n".join(lines) + "\n")
    try:
        cfg.read(stream)
    except (ValueError, TypeError, OverflowError) as error:
        number = stream.getvalue().count("\n", 0, stream.tell())
        raise StreamidError(
            f"{path}: line {number} of the configuration, {quoted(lines[number - 1])}, is not as COMTRADE has it: "
            f"{quoted(str(error))}"
        ) from None
    if not cfg.sample_rates:
        raise StreamidError(f"{path}: the number of sampling rates is negative")
    return cfg


def _scaling(channel: Any) -> tuple[float, float]:
    """The factor and the offset that give primary values. An angle has no ratio."""
    is_secondary = channel.pors.upper() == "S" and not re.match(r"(?i)deg|rad|°", channel.uu)
    is_secondary &= channel.ph[1:].lower() != "a" and channel.primary > 0 and channel.secondary > 0
    ratio = channel.primary / channel.secondary if is_secondary else 1
    return channel.a * ratio, channel.b * ratio


def _data_path(path: Path) -> Path:
    name = re.sub(r"(?i)\.cfg(\.\w+)?$", "", path.name)
    for ending in ("", ".gz", ".bz2", ".xz", ".zst", ".zip"):
        for data in (path.with_name(f"{name}.{suffix}{ending}") for suffix in ("dat", "DAT", "Dat")):
            if data.is_file():
                return data
    raise StreamidError(f"{path}: this describes a COMTRADE record, whose data should be beside it in {name}.dat")
