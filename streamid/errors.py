"""Errors that the user can mend. The command line prints them without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class StreamidError(Exception):
    """A mistake in the configuration, the input or the environment. The message names the cause."""


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Around the import of an optional package."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise StreamidError(f"{error.name} is missing: install streamid with its extra, streamid[{extra}]") from None


def quoted(text: object, limit: int = 80) -> str:
    """Outside text made safe for one line of a log or a terminal."""
    shown = repr(text[:limit] if isinstance(text, str | bytes) else text)
    return shown if len(shown) <= limit else shown[:limit] + "..."


def listed(names: Iterable[str], most: int = 6) -> str:
    """The first few names, and a count of the rest."""
    every = list(names)
    rest = f" and {len(every) - most} more" if len(every) > most else ""
    return ", ".join(every[:most]) + rest
