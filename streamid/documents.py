"""Files that are read whole, such as a configuration, a result or a model, and the limits on them."""

import codecs
from pathlib import Path

from streamid.errors import StreamidError

MOST_LEVELS = 64
TOO_DEEP = f"it is nested too deeply, by more than {MOST_LEVELS} levels"

_BLOCK_BYTES = 1 << 20


def read_bytes(path: Path, largest_mib: int, what: str) -> bytes:
    """The size is found by reading, since a pipe states none."""
    blocks = list[bytes]()
    try:
        with path.open("rb") as stream:
            while block := stream.read(_BLOCK_BYTES):
                if len(blocks) == largest_mib:
                    raise StreamidError(f"{path}: it is too large: the limit for {what} is {largest_mib} MiB")
                blocks.append(block)
    except OSError as error:
        raise StreamidError(f"{path}: {error.strerror}") from None
    except ValueError as error:  # from a null character in a configured path
        raise StreamidError(f"{str(path)!r}: {error}") from None
    return b"".join(blocks)


def read_text(path: Path, largest_mib: int, what: str) -> str:
    """UTF-8, or UTF-16 with its byte order mark, as Windows writes it."""
    raw = read_bytes(path, largest_mib, what)
    try:
        return raw.decode("utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise StreamidError(f"{path}: byte {error.start} is not UTF-8; save the file as UTF-8") from None


def is_too_deep(document: object) -> bool:
    level = [document]
    for _ in range(MOST_LEVELS + 1):
        nested = [each for each in level if isinstance(each, dict | list)]
        level = [inner for each in nested for inner in (each.values() if isinstance(each, dict) else each)]
    return bool(nested)
