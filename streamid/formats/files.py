"""Several files read as one feed, in order of time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from streamid.errors import StreamidError
from streamid.formats.c37118.capture import CaptureFile
from streamid.formats.csv_file import CsvFile
from streamid.formats.drops import Drops
from streamid.formats.frames import Frames
from streamid.formats.jsonl_file import JsonlFile
from streamid.formats.layouts import joined, table_of
from streamid.formats.merge import merge
from streamid.formats.names import lone_halves
from streamid.formats.rows import Table, phasors_in
from streamid.formats.sources import Sources
from streamid.formats.streams import InputFile
from streamid.formats.tables import TableReader
from streamid.formats.times import TimeOptions

Reader = TableReader | JsonlFile | CaptureFile

_COMTRADE = r"(?i)(--- *file type: *cfg|[^\r\n]*[\r\n]+ *\d+ *, *\d+ *A *, *\d+ *D\b)"


def open_file(path: Path, options: TimeOptions) -> Reader:
    return Recording([path], options).readers[0]


class Recording:
    """Files that hold one feeder's frames: one a device, one a day, one a signal, or one for all.

    `channels` has "v" or "i" for each channel whose kind the file tells, followed by the phase if it tells that too.
    """

    def __init__(self, paths: Sequence[Path], options: TimeOptions) -> None:
        opened = [_open(InputFile(path), options) for path in _without_companions(paths)]
        for table in opened if len(opened) > 1 else ():
            if isinstance(table, Table) and not table.dated:
                raise StreamidError(
                    f"{table.files[0].path}: the times are elapsed times without a date, and cannot be matched with "
                    "another file's. If all count from one instant, give it with --start"
                )
        parts = [each for each in opened if isinstance(each, Table) and len(opened) > 1 and _is_part(each)]
        whole = [each for each in opened if not any(each is part for part in parts)]
        whole += [joined(parts)] if parts else []
        self.readers = [TableReader(each, options) if isinstance(each, Table) else each for each in whole]
        self.notes = [note for reader in self.readers for note in reader.notes]
        self.channels: dict[str, str | None] = {
            name: kind for reader in self.readers for name, kind in reader.channels.items()
        }
        self._files = [file for each in opened for file in (each.files if isinstance(each, Table) else [each.file])]
        self.size = sum(file.size for file in self._files)

    @property
    def position(self) -> int:
        return sum(file.position for file in self._files)

    def has(self, channel: str) -> bool:
        return any(reader.has(channel) for reader in self.readers)

    def names(self, configured: Iterable[str]) -> list[str]:
        """The channels, spelled as the configuration spells those that it has."""
        tables = [reader for reader in self.readers if isinstance(reader, TableReader)]
        spelled = {table.find(name): name for name in configured for table in tables}
        return list(dict.fromkeys(spelled.get(name, name) for name in self.channels))

    def read(self, sources: Sources, drops: Drops) -> Iterator[Frames]:
        """All frames, in blocks."""
        return merge(reader.read(sources, drops) for reader in self.readers)


def _open(file: InputFile, options: TimeOptions) -> Table | JsonlFile | CaptureFile:
    """By the file's content, whatever its name. A reader that is seldom needed is imported only then."""
    if file.head.startswith(b"PAR1"):
        from streamid.formats.parquet_file import ParquetFile

        return table_of(ParquetFile(file), options)
    if _is_comtrade(file):
        from streamid.formats.comtrade_file import comtrade_table

        return comtrade_table(file, options)
    if CaptureFile.recognises(file.head):
        return CaptureFile(file)
    text = file.head.decode(file.encoding, "replace")
    objects = re.findall(r"(?m)^[^\S\n]*\{.*", text.replace("\r", "\n")) if "{" in text else []
    if any('"phasors"' in line for line in objects):
        return JsonlFile(file)
    if any('"origin"' in line for line in objects):
        from streamid.formats.villas_file import villas_table

        return villas_table(file)
    return table_of(CsvFile(file), options)


def _without_companions(paths: Sequence[Path]) -> list[Path]:
    """A COMTRADE record is read once, through its .cfg, whichever of its files are named."""
    found: list[Path] = []
    for path in paths:
        is_companion = path.suffix.lower() in (".dat", ".hdr", ".inf")
        beside = (path.with_suffix(suffix) for suffix in (".cfg", ".CFG") if is_companion)
        cfg = next((each for each in beside if each.is_file() and _is_comtrade(InputFile(each))), path)
        found += [] if cfg.suffix.lower() == ".cfg" and cfg in found else [cfg]
    return found


def _is_comtrade(file: InputFile) -> bool:
    return bool(re.match(_COMTRADE, file.head[:2000].decode(file.encoding, "replace").lstrip()))


def _is_part(table: Table) -> bool:
    """Whether a table needs other files to make its phasors."""
    phasors = phasors_in(table.files[0], table.labels)
    return not phasors or any(lone_halves(table.labels, phasors).values())
