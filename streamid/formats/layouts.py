"""How exports lay out their rows. Each layout becomes a table with one row an instant and one column a signal."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streamid.formats.cells import Cells, Column
from streamid.formats.clock import find_clock
from streamid.formats.complex_cells import ComplexCells, is_complex
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.keyed import VALUE_NAME, keyed_table
from streamid.formats.merge import merge
from streamid.formats.names import Label, split_part
from streamid.formats.pivot import readings_of, widened
from streamid.formats.quality import find_flag, parser
from streamid.formats.roles import role_of
from streamid.formats.rows import Blocks, Rows, Table, phasors_in
from streamid.formats.streams import InputFile
from streamid.formats.times import TimeOptions


def table_of(cells: Cells, options: TimeOptions) -> Table:
    """A file with one row an instant, one row a device, or one row a value."""
    phasors = phasors_in(cells.file, cells.labels)
    if not phasors and (whole := [k for k in range(len(cells.labels)) if any(map(is_complex, cells.sample(k)))]):
        cells = ComplexCells(cells, whole)
        phasors = phasors_in(cells.file, cells.labels)
    used = {k for phasor in phasors.values() for k in (phasor.first, phasor.second)}
    clock = find_clock(cells, [k for k in range(len(cells.labels)) if k not in used], options)
    spare = sorted(set(range(len(cells.labels))) - used - {column.place for column in clock.columns})
    flags = {k: found[0] for k in spare if (found := find_flag(cells.labels[k].name))}
    columns = {k: Column(k, parser(flags[k], cells.number) if k in flags else None) for k in sorted([*used, *spare])}
    rows = Rows(cells, clock, options, columns)
    # Columns that name several devices leave nothing for a column of names to tell.
    if spare and len({(role.station, role.circuit) for role in map(role_of, phasors) if role.kind == "v"}) < 2:
        return keyed_table(rows, [k for k in spare if k not in flags], bool(phasors))
    return rows.table()


def joined(tables: list[Table]) -> Table:
    """Files that each hold a part of a phasor. What a column's name does not say, its file's name does."""
    places: dict[Label, int] = {}
    own = [
        [places.setdefault(_in_file(each, table.files[0]), len(places)) for each in table.labels] for table in tables
    ]

    def blocks(wanted: Sequence[int], drops: Drops) -> Blocks:
        position = {place: k for k, place in enumerate(wanted)}

        def readings(table: Table, places: list[int]) -> Iterator[Frames]:
            if columns := [k for k, place in enumerate(places) if place in position]:
                targets = np.array([position[places[k]] for k in columns])
                for t, values in table.blocks(columns, drops):
                    yield readings_of(t, values, np.broadcast_to(targets, values.shape))

        return widened(merge(map(readings, tables, own)), len(wanted))

    files, notes = [file for each in tables for file in each.files], [note for each in tables for note in each.notes]
    return Table(files, "", list(places), blocks, notes, advice=tables[0].advice)


def _in_file(label: Label, file: InputFile) -> Label:
    """`mill/L1MAG.csv` with one value, `mill_mag.csv` with the column L1 and `mag.csv` with `mill.L1` are alike."""
    base, part = split_part(file.stem)
    name, own_part = ("", "") if re.fullmatch(VALUE_NAME, label.name.lower()) else split_part(label.name)
    if not _names_a_device(name):
        folder = "" if _names_a_device(base) else file.path.resolve().parent.name
        name = ".".join(filter(None, [folder, base, name]))
    return replace(label, name=f"{name} {own_part or part}".rstrip())


def _names_a_device(name: str) -> bool:
    role = role_of(name)
    return bool(flag[1] if (flag := find_flag(name)) else role.station or role.circuit)
