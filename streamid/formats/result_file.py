"""A result that is read back from a file, which may be the wrong file or an edited one."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from streamid.documents import read_bytes
from streamid.errors import StreamidError, quoted
from streamid.formats.result import Result, read_result

LARGEST_MIB = 256
_LAST_SECOND = 1e11  # in the year 5138


class IsModel(StreamidError):
    """A planning model stands where a result should."""


def load_result(path: Path) -> Result:
    data = read_bytes(path, LARGEST_MIB, "a result")
    try:
        result = read_result(data)
    except (MemoryError, OverflowError):
        raise StreamidError(f"{path}: not a result document: its matrices or its numbers are too large") from None
    except StreamidError as error:
        if path.suffix.lower() == ".dss" or b"pandapowerNet" in data[:1000]:
            raise IsModel(f"{path}: this is a planning model, and not a result of `streamid identify`") from None
        raise StreamidError(f"{path}: {error}") from None
    if fault := next(_faults(result), None):
        raise StreamidError(f"{path}: not a result document: {fault}")
    return result


def _faults(result: Result) -> Iterator[str]:
    """Where its parts do not fit together."""
    if result.best and result.best not in result.estimates:
        yield f"`best` is {quoted(result.best)}, which is not among the `estimates`"
    if len(set(result.nodes)) < len(result.nodes):
        yield "a name stands twice in `nodes`"
    for name, estimate in result.estimates.items():
        if not np.isfinite(estimate.y).all() or not isinstance(estimate.rel_error, int | float | None):
            yield f"the estimate {quoted(name)} has a value that is no number"
    if result.period and not (0 <= result.period.start <= result.period.end < _LAST_SECOND):
        yield "its `period` is no span of Unix seconds"
    lines = [*result.branches, *result.sections]
    for each in lines:
        shape = (len(each.phases),) * 2 if each.phases else ()
        values = [np.array(value, object) for value in (each.r_ohm, each.x_ohm, each.r_sd, each.x_sd)]
        if (
            any(value.shape != shape or not np.isfinite(value.astype(float)).all() for value in values)
            or not set(each.phases or "") <= set("abc")
            or bool(each.phases) != bool(lines[0].phases)
        ):
            yield f"the values of the line {quoted(each.from_bus)}–{quoted(each.to_bus)} do not fit its `phases`"
