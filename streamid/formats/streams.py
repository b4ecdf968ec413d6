"""A file's bytes or text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from streamid.errors import StreamidError

BLOCK_BYTES = 1 << 21

_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda raw: io.BufferedReader(pa.CompressedInputStream(raw, "zstd")),
}
_BOMS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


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

    @contextmanager
    def open_text(self) -> Iterator[IO[str]]:
        with self.open() as stream:
            yield io.TextIOWrapper(stream, self.encoding, errors="replace")

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if len(names) != 1:
            advice = "save the sheet as CSV" if "[Content_Types].xml" in names else "unpack it, and name the files"
            raise StreamidError(f"{self.path}: expected one file in the archive, and found {len(names)}: {advice}")
        return archive.open(names[0])
