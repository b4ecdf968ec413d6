"""A file's bytes or text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from streamid.errors import StreamidError

BLOCK_BYTES = 1 << 21
LONGEST_LINE = 1 << 23  # characters
MOST_COLUMNS = 100_000

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: io.BufferedReader(pa.CompressedInputStream(raw, "zstd")),
}
_ENDINGS = re.compile(r"(?i)(\.(csv|tsv|txt|dat|parquet|gz|bz2|xz|zst|zip))+$")
_BOMS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class InputFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._raw: IO[bytes] | None = None
        with self.open() as stream:
            self.head: bytes = stream.read(1 << 18)
        self.size = path.stat().st_size

    @property
    def position(self) -> int:
        """How much of the file on disk has been read."""
        return self._raw.tell() if self._raw and not self._raw.closed else self.size

    @property
    def stem(self) -> str:
        """The name without the endings of formats and of compression."""
        return _ENDINGS.sub("", self.path.name)

    @cached_property
    def encoding(self) -> str:
        if marked := next((name for mark, name in _BOMS.items() if self.head.startswith(mark)), None):
            return marked
        if self.head[:200].count(0) > len(self.head[:200]) / 3:
            return "utf-16-be" if self.head[0] == 0 else "utf-16-le"
        try:
            codecs.getincrementaldecoder("utf-8")().decode(self.head)
        except UnicodeDecodeError:
            return "cp1252"
        return "utf-8-sig"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                stream: Any = stack.enter_context(self.path.open("rb"))
                self._raw, start = stream, stream.peek(8)
                if start.startswith(b"PK\x03\x04"):
                    stream = stack.enter_context(self._only_member(stack.enter_context(zipfile.ZipFile(stream))))
                elif unpack := next((each for magic, each in _UNPACKERS.items() if start.startswith(magic)), None):
                    stream = stack.enter_context(unpack(stream))
                yield stream
        except (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile) as error:
            raise StreamidError(f"{self.path}: {getattr(error, 'strerror', None) or error}") from None

    def text(self, size: int = BLOCK_BYTES, skip: int = 0) -> Iterator[tuple[int, str]]:
        """Blocks of whole lines after the first `skip`, each with the number of its first line."""
        with self.open() as raw:
            stream, number = io.TextIOWrapper(raw, self.encoding, errors="replace"), 1
            while block := stream.read(size * (number > skip)) + stream.readline(LONGEST_LINE + 1):
                if len(block) - block.rfind("\n", 0, -1) > LONGEST_LINE + 1:
                    number += block.count("\n", 0, -1)
                    raise StreamidError(f"{self.path}: line {number} is longer than {LONGEST_LINE:,} characters")
                if number > skip:
                    yield number, block
                number += block.count("\n")

    def first_lines(self, count: int) -> list[str]:
        """Fewer if together they are longer than one line may be."""
        lines, length = list[str](), 0
        for _, block in self.text(1 << 16):
            lines += block.removesuffix("\n").split("\n")
            if len(lines) >= count or (length := length + len(block)) > LONGEST_LINE:
                break
        return lines[:count]

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            advice = "save the sheet as CSV" if "[Content_Types].xml" in names else "unpack it, and name the files"
            raise StreamidError(f"{self.path}: expected one file in the archive, and found {len(names)}: {advice}")
        try:
            return archive.open(names[0])
        except RuntimeError:  # It is encrypted, or packed by a method that Python lacks.
            raise StreamidError(f"{self.path}: cannot open this kind of archive: unpack it first") from None
