"""Local times to UTC, also in the hour that comes twice when summer time ends."""

from collections.abc import Callable, Iterable
from datetime import datetime, timedelta, tzinfo

import numpy as np

from streamid.arrays import Real

_QUARTER = 900  # Clocks change at a multiple of this many seconds.
_DISORDER = 120  # seconds by which rows may be out of order without the clock having been put back
_HOUR = 3600
_YEAR_2200 = 7_258_118_400


class WallClock:
    """One pass over a file's local times, in the order of its rows. Each is given in seconds, as if it were UTC.

    `whole_file` starts another pass. That is needed only if the file begins in the repeated hour.
    """

    def __init__(self, zone: tzinfo | None, whole_file: Callable[[], Iterable[Real]]) -> None:
        self._zone, self._whole_file = zone, whole_file
        self._previous = np.full(2, np.nan)  # the last two times
        self._put_back = False

    def to_utc(self, wall: Real) -> Real:
        """Raises ValueError if the times do not suit the zone."""
        known, utc = (wall > 0) & (wall < _YEAR_2200), wall.copy()
        if not known.any():
            return utc
        times, is_first = np.append(self._previous, wall[known]), np.isnan(self._previous[-1])
        self._previous, steps = times[-2:], np.diff(times)
        # In a file of hourly rows the clock does not run back: it shows one hour twice.
        falls = (steps[1:] < -_DISORDER) | ((steps[1:] == 0) & (steps[:-1] == _HOUR) & _all_differ(steps))
        if self._zone is None:
            _check_no_change(times[2:][falls], steps[1:][falls])
            return utc
        summer, winter = self._offsets(times := times[2:])
        if len(skipped := times[(summer < winter) & (times % _HOUR > 0)]):
            raise ValueError(
                f"{_moment(skipped[0])} does not exist in {self._zone}. If the clock keeps no summer time, "
                "give its offset, such as --timezone +01:00"
            )
        repeated = summer > winter
        if is_first and repeated[0]:
            self._put_back = self._starts_in_second_pass()
        # A row is in the second pass if the clock fell since the last row outside the repeated hour.
        rows = np.arange(1, len(times) + 1)
        fell = np.maximum.accumulate(np.where(falls & repeated, rows, 0 if self._put_back else -1))
        second = repeated & (fell >= np.maximum.accumulate(np.where(repeated, 0, rows)))
        self._put_back = bool(second[-1])
        utc[known] = times - np.where(second, winter, summer)
        return utc

    def _offsets(self, wall: Real) -> tuple[Real, Real]:
        """Seconds east of UTC, if a time is the first and if it is the second of its name."""
        quarters, place = np.unique(wall // _QUARTER, return_inverse=True)
        moments = [_moment(quarter * _QUARTER).replace(tzinfo=self._zone) for quarter in quarters]
        offsets = [
            [(each.replace(fold=k).utcoffset() or timedelta()).total_seconds() for each in moments] for k in (0, 1)
        ]
        return np.array(offsets[0])[place], np.array(offsets[1])[place]

    def _starts_in_second_pass(self) -> bool:
        latest = -np.inf
        for wall in self._whole_file():
            wall = wall[(wall > 0) & (wall < _YEAR_2200)]
            for time, is_repeated in zip(wall, np.greater(*self._offsets(wall)), strict=True):
                if not is_repeated or time < latest - _DISORDER:
                    return not is_repeated
                latest = time
        raise ValueError(
            f"{_moment(latest)} comes twice in {self._zone}, and the rows do not tell which is meant: "
            "give the offset, such as --timezone +02:00"
        )


def _all_differ(steps: Real) -> bool:
    """Whether each instant has one row, apart from an hour that comes twice."""
    return bool(np.sum(steps == 0) <= 1 + len(steps) / 1000)


def _check_no_change(times: Real, steps: Real) -> None:
    for time, step in zip(times, steps, strict=True):
        moment = _moment(time)
        is_night_of_change = moment.weekday() == 6 and moment.hour < 4 and moment.month in (4, 10, 11)
        if is_night_of_change and moment.minute < 15 and step >= -_HOUR:
            raise ValueError(
                f"the times go back to {moment}, as when summer time ends: give --timezone, such as Europe/Zurich"
            )


def _moment(wall: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=float(wall))
