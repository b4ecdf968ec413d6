"""A table of signals against time, and a file's rows as one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamid.arrays import Real
from streamid.errors import StreamidError
from streamid.formats.cells import Cells, Column
from streamid.formats.clock import NO_ZONE, Clock, timed_blocks
from streamid.formats.drops import Drops
from streamid.formats.fracsec import FRACSEC_RANGE
from streamid.formats.names import Label, Phasor, find_phasors
from streamid.formats.quality import NOT_SYNCHRONISED, WORST_TIME_QUALITY
from streamid.formats.streams import InputFile
from streamid.formats.times import TimeOptions

Blocks = Iterator[tuple[Real, Real]]  # times, and values of shape (row, column) with NaN for an empty cell


@dataclass(frozen=True)
class Table:
    """`blocks` reads the given columns. `device` is whose they are, where their names do not say."""

    files: list[InputFile]
    device: str
    labels: list[Label]
    blocks: Callable[[Sequence[int], Drops], Blocks]
    notes: list[str] = field(default_factory=list)
    dated: bool = True
    alias: str = ""  # another name for `device`
    advice: str = ""  # for the user, if no phasor is found


def phasors_in(file: InputFile, labels: Sequence[Label]) -> dict[str, Phasor]:
    try:
        return find_phasors(labels)
    except ValueError as error:
        raise StreamidError(f"{file.path}: {error}") from None


@dataclass(frozen=True)
class Rows:
    """A file's rows with their times."""

    cells: Cells
    clock: Clock
    options: TimeOptions
    columns: dict[int, Column]

    def blocks(self, columns: Sequence[Column], drops: Drops) -> Blocks:
        return timed_blocks(self.cells, self.clock, self.options, columns, drops)

    def table(self, keys: Sequence[Column] = ()) -> Table:
        """As the rows stand. The `keys` are its first columns."""
        cells, clock = self.cells, self.clock
        columns = [*keys, *(each for k, each in self.columns.items() if k not in [key.place for key in keys])]
        labels = [cells.labels[column.place] for column in columns]
        if clock.fracsec is not None:
            columns.append(Column(clock.fracsec, lambda text: _stat_of_fracsec(cells.number(text))))
            labels.append(Label("time stat"))

        def blocks(wanted: Sequence[int], drops: Drops) -> Blocks:
            for number, (t, values) in enumerate(self.blocks([columns[k] for k in wanted], drops)):
                if not number and not keys and np.sum(t[1:] < t[:-1]) > max(2, 0.9 * (len(t) - 1)):
                    raise StreamidError(
                        f"{cells.file.path}: the newest row comes first: sort the rows by time, oldest first"
                    )
                yield t, values

        notes = [*cells.notes, clock.note, NO_ZONE * (clock.local and not self.options.zone)]
        notes = [f"{cells.file.path}: {note}" for note in notes if note]
        return Table([cells.file], cells.file.path.name.split(".")[0], labels, blocks, notes, clock.dated)


def _stat_of_fracsec(counts: float) -> float:
    return NOT_SYNCHRONISED * (counts // FRACSEC_RANGE % 16 > WORST_TIME_QUALITY)
