"""Gives freed memory back to the system.

glibc keeps blocks of up to 32 MB for reuse, in an arena for each thread. The matrices of a large feeder are of that
size, so the resident memory would creep up to the sum of every thread's peak.
"""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release() -> None:
    if _trim:
        _trim(0)
