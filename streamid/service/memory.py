"""Tells glibc when to keep freed memory, and when to give it back to the system."""

import ctypes
import sys

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None
_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def keep_for_reuse() -> None:
    """A window's arrays would otherwise be handed back and faulted in again each time, for a fifth of the time."""
    if mallopt := getattr(_LIBC, "mallopt", None):
        for option, megabytes in ((_M_TRIM_THRESHOLD, 64), (_M_TOP_PAD, 16), (_M_MMAP_THRESHOLD, 32)):
            mallopt(option, megabytes << 20)


def release() -> None:
    """Each thread keeps its own freed blocks, so the resident memory would creep up to the sum of their peaks."""
    if trim := getattr(_LIBC, "malloc_trim", None):
        trim(0)
