"""Standard output and error that survive a narrow encoding, and a reader that has gone."""

import codecs
import errno
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from streamid.errors import StreamidError

_SPELLED = {
    "Ω": "ohm",
    "±": "+/-",
    "°": "deg",
    "σ": "sigma",
    "χ": "chi",
    "λ": "lambda",
    "√": "sqrt",
    "²": "^2",
    "×": "x",
    "·": "*",
    "…": "...",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    **dict.fromkeys("μµ", "u"),
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("‘’′", "'"),
}


@contextmanager
def forgiving_output() -> Iterator[None]:
    """Under `| head` a command still does all its work, and ends with its own exit code."""
    codecs.register_error("spell", _spell)
    sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
    try:
        yield
    finally:
        if sys.stdout:
            sys.stdout.flush()


def _spell(error: UnicodeError) -> tuple[str, int]:
    """A symbol becomes its ASCII spelling. A letter of a name becomes an escape, which TOML reads back."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    escape = f"\\u{ord(sign):04x}" if ord(sign) <= 0xFFFF else f"\\U{ord(sign):08x}"
    return _SPELLED.get(sign, escape), error.start + 1


def _forgiving(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    if stream.isatty():
        stream.reconfigure(errors="spell")
        return stream
    at_once = stream.line_buffering or stream.write_through
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(pipe, stream.encoding, "spell", line_buffering=at_once)


class _Pipe(io.FileIO):
    """After a failure it discards what it is given."""

    _has_failed = False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self._has_failed else super().write(data)
        except OSError as error:
            self._has_failed = True
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # Windows reports a closed pipe as the latter.
                raise StreamidError(f"cannot write the output: {error.strerror}") from None
            return len(data)
