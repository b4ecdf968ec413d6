"""A result's lines as the rows of a table."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from streamid.errors import needs_extra
from streamid.formats.result import Branch, Result

_ENTRIES = "r_ohm", "x_ohm", "r_sd", "x_sd"
_POSITIVE_SEQUENCE = "r1_ohm", "x1_ohm", "r1_sd", "x1_sd"
_RATIO = "ratio", "ratio_sd", "shift_deg"
COLUMNS = "from", "to", "phases", *_ENTRIES, *_RATIO, "doubtful"


def rows_of(lines: Sequence[Branch], columns: Sequence[str] = COLUMNS) -> Iterator[dict[str, Any]]:
    """One row for each line, or in three phases for each entry of its matrix."""
    for line in lines:
        entries = np.array([getattr(line, key) for key in _ENTRIES]).reshape(len(_ENTRIES), -1).T.tolist()
        for phases, values in zip(product(line.phases or [""], repeat=2), entries, strict=True):
            own = {"from": line.from_bus, "to": line.to_bus, "phases": "".join(phases)}
            own |= zip(_ENTRIES, values, strict=True)
            yield {key: own[key] if key in own else getattr(line, key, None) for key in columns}


def to_dataframe(result: Result) -> Any:
    """The sections as a `pandas.DataFrame`. A result without them gives its branches, whose `kind` is None."""
    with needs_extra("sim"):
        import pandas as pd
    lines = result.sections or result.branches
    more = [*(_POSITIVE_SEQUENCE if lines and lines[0].phases else ()), "smallest_change"]
    columns = [*COLUMNS[:2], "kind", *COLUMNS[2:], "partly_unknown", *more]
    types = dict.fromkeys((*_ENTRIES, *_RATIO, *more), float) | dict.fromkeys(("doubtful", "partly_unknown"), bool)
    return pd.DataFrame(rows_of(lines, columns), columns=columns).astype(types)
