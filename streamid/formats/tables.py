"""A table's columns as channels, and its rows as frames."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from streamid.arrays import Mask, Real
from streamid.errors import StreamidError, listed
from streamid.formats.drops import Drop, Drops
from streamid.formats.frames import Frames, from_polar
from streamid.formats.names import Phasor, angle_unit, lone_halves, size_unit
from streamid.formats.quality import bad_stat, code_rules, find_flag, flagged_columns, words_of
from streamid.formats.roles import role_of
from streamid.formats.rows import Table, phasors_in
from streamid.formats.shared_stamps import with_own_times
from streamid.formats.sources import Sources
from streamid.formats.times import TimeOptions


@dataclass(frozen=True)
class _Channel:
    """A unit is None where the header has none. Rectangular parts have a unit each."""

    name: str
    phasor: Phasor
    units: tuple[float | None, float | None]
    role: str | None


@dataclass(frozen=True)
class _Check:
    """`is_bad` takes the values of `columns`, and tells the rows in which those of `voided` are not to be used."""

    columns: list[int]
    is_bad: Callable[..., Mask]
    voided: set[int]
    reason: Drop


class TableReader:
    def __init__(self, table: Table, options: TimeOptions) -> None:
        self.files, self.notes, self._table, self._rate = table.files, list(table.notes), table, options.rate
        self._path, labels = table.files[0].path, table.labels
        phasors = phasors_in(table.files[0], labels)
        try:
            for k, lacking in (lone := lone_halves(labels, phasors)).items():
                if lacking:
                    raise ValueError(f"the column {labels[k]} has no {lacking}")
            if not phasors:
                seen = listed(map(str, labels), 4)
                raise ValueError(table.advice or f"expected a header such as time,b0.v.mag,b0.v.ang,... (seen: {seen})")
            self._by_name = {name.casefold(): self._channel(name, phasor) for name, phasor in phasors.items()}
        except ValueError as error:
            raise StreamidError(f"{self._path}: {error}") from None
        if lone:
            self.notes.append(
                f"{self._path}: passed over, as half of a phasor: {listed((str(labels[k]) for k in lone), 3)}"
            )
        self.channels = {channel.name: channel.role for channel in self._by_name.values()}
        self._by_name |= {channel.name.casefold(): channel for channel in self._by_name.values()}
        used = {k for phasor in phasors.values() for k in (phasor.first, phasor.second)}
        spare = [k for k in range(len(labels)) if k not in used]
        self._checks = [*self._flags(spare, used), *self._wrapped_means(spare)] if spare else []

    def has(self, channel: str) -> bool:
        return self.find(channel) is not None

    def find(self, name: str) -> str | None:
        """The channel that a configuration means by a name."""
        return found.name if (found := self._find(name)) else None

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        """The rows in blocks. Columns of other channels are passed over."""
        if not (found := {k: each for k, name in enumerate(sources.names) if (each := self._find(name))}):
            return
        channels, numbers = list(found.values()), np.array(list(found), np.int32)
        parts = [each.phasor.first for each in channels] + [each.phasor.second for each in channels]
        checks = [check for check in self._checks if check.voided & set(parts)]
        place = {k: j for j, k in enumerate(dict.fromkeys(parts + [k for check in checks for k in check.columns]))}
        rectangular = np.array([each.phasor.rectangular for each in channels])
        defaults = [sources.unit[numbers], np.where(rectangular, sources.unit[numbers], sources.angle_unit[numbers])]
        units = [each.units[j] or unit for j in (0, 1) for each, unit in zip(channels, defaults[j], strict=True)]
        order = [place[k] for k in parts] if len(set(parts)) < len(parts) else slice(len(parts))
        for t, values in with_own_times(self._path, self._table.blocks(list(place), drops), self._rate, drops):
            with np.errstate(over="ignore"):
                size, angle = np.split(values[:, order] * units, 2, axis=1)
            present = ~(np.isnan(size) & np.isnan(angle))
            if rectangular.any():
                x, y = size[:, rectangular], angle[:, rectangular]
                size[:, rectangular], angle[:, rectangular] = np.hypot(x, y), np.degrees(np.arctan2(y, x))
            for check in checks:
                voided = np.isin(parts, list(check.voided)).reshape(2, -1).any(axis=0)
                bad = check.is_bad(*(values[:, place[k]] for k in check.columns)) & present[:, voided].any(axis=1)
                if bad.any():
                    drops.add(check.reason, bad.sum(), f"{self._table.labels[check.columns[0]]} at t = {t[bad][0]}")
                    present[np.ix_(bad, voided)] = False
            channel = np.broadcast_to(numbers, present.shape)[present]
            yield from_polar(t, present.sum(axis=1), channel, size[present], angle[present], sources.names, drops)

    def _find(self, name: str) -> _Channel | None:
        """`B90.L1` is a column of that name, or the column L1 of a file called B90, or B90_ and anything."""
        name, file = name.casefold().removesuffix("/"), self._path.name.casefold()
        device, _, column = name.rpartition(".")
        is_ours = self._table.device and device and file.startswith(device) and not file[len(device) :][:1].isalnum()
        is_ours = is_ours or (device and device == self._table.alias.casefold())
        return self._by_name.get(name) or (self._by_name.get(column) if is_ours else None)

    def _channel(self, name: str, phasor: Phasor) -> _Channel:
        """A name without a device gets the file's. The role is the kind and the phase, as far as the header tells."""
        first, second = self._table.labels[phasor.first], self._table.labels[phasor.second]
        size, kind = size_unit(first)
        units = size, size_unit(second)[0] or size if phasor.rectangular else angle_unit(second)
        phase = ""
        if first.description:
            described = role_of(first.description)
            kind, phase = kind or described.kind, described.phase
        if not name:
            name = self.files[0].stem
        elif "." not in name and self._table.device:
            name = f"{self._table.device}.{name}"
        return _Channel(name, phasor, units, kind + phase if kind else None)

    def _flags(self, spare: list[int], used: set[int]) -> Iterator[_Check]:
        labels = self._table.labels
        flags = {k: found for k in spare if (found := find_flag(labels[k].name))}
        names = {k: words_of(labels[k].name) for k in used} if flags else {}
        voided = {k: own for k, (_, owner) in flags.items() if (own := set(flagged_columns(owner, names)))}
        unclear = [str(labels[k]) for k in flags if k not in voided]
        self.notes += [f"{self._path}: these flags name no channel, and were passed over: {listed(unclear, 3)}"] * bool(
            unclear
        )
        coded = [k for k in voided if not flags[k][0].is_stat]
        rules = code_rules(self._table.blocks(coded, Drops()), [flags[k][0] for k in coded]) if coded else []
        tests = {k: test for k, (test, _) in zip(coded, rules, strict=True)}
        self.notes += [f"{self._path}: {labels[k]} {note}" for k, (_, note) in zip(coded, rules, strict=True) if note]
        return (_Check([k], tests.get(k, bad_stat), own, Drop.STAT) for k, own in voided.items())

    def _wrapped_means(self, spare: list[int]) -> Iterator[_Check]:
        """A historian's mean of angles is wrong where they wrapped around. Their minimum and maximum show that."""
        labels = self._table.labels
        places = {labels[k].name.lower(): k for k in spare}
        for channel in {each.name: each for each in self._by_name.values() if not each.phasor.rectangular}.values():
            angle = channel.phasor.second
            ends = [places.get(f"{labels[angle].name.lower()} {end}", -1) for end in ("min", "max")]
            if min(ends) >= 0:
                yield _Check(ends, _spans_half_a_turn(channel.units[1] or 1), {angle}, Drop.BAD_VALUE)


def _spans_half_a_turn(degrees: float) -> Callable[[Real, Real], Mask]:
    return lambda least, most: most > least + 180 / degrees


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not run as a formula."""
    return f"'{cell}" if cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
