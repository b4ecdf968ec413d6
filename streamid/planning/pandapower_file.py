"""A pandapower JSON file, read as data.

pandapower's own loader imports the modules that a file names, and opens a path that stands in place of a table. So
it is not used. The tables are built here from their numbers and texts, and every other object is left out.
"""

import json
import re
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from streamid.documents import TOO_DEEP, read_text
from streamid.errors import StreamidError, needs_extra, quoted
from streamid.planning.model import LARGEST_MIB

_UNUSED = re.compile(r"_.*|res_.*|.*_geodata|controller|group|output_writer|protection")
_PLAIN_DTYPE = re.compile(r"bool(ean)?|(u?int|U?Int|[fF]loat)(8|16|32|64)")
_SCALAR = str | float | int | None


def read_network(path: Path) -> Any:
    """The network, without its controllers, geodata and results."""
    with needs_extra("sim"):
        import pandapower
    text = read_text(path, LARGEST_MIB, "a model")
    try:
        entries = _contents(json.loads(text))
        if not isinstance(entries, dict) or "bus" not in entries:
            raise ValueError("it has no table of buses")
        net = pandapower.create_empty_network()
        with warnings.catch_warnings(action="ignore"):
            _fill(net, entries)
            pandapower.convert_format(net)
        if net.bus.empty:
            raise ValueError("it has no buses")
    except RecursionError:
        raise StreamidError(f"{path}: {TOO_DEEP}") from None
    except Exception as error:  # pandas and pandapower raise whatever they meet
        raise StreamidError(
            f"{path}: not a pandapower network, as `pandapower.to_json` writes it: {quoted(str(error), 200)}"
        ) from None
    return net


def _fill(net: Any, entries: dict[str, Any]) -> None:
    for key, entry in entries.items():
        if _UNUSED.fullmatch(key):
            continue
        if hasattr(net.get(key), "columns") or (isinstance(entry, dict) and entry.get("_class") == "DataFrame"):
            net[key] = _table(net, key, entry)
        elif key == "std_types":
            net[key] |= _plain(entry)
        elif key == "user_pf_options":
            net[key] = {name: _cell(value) for name, value in entry.items()}
        elif (value := _cell(entry)) is not None:
            if key in ("f_hz", "sn_mva") and (isinstance(value, str) or not 0 < value < float("inf")):
                raise ValueError(f"`{key}` is {value!r}, and not a positive number")
            net[key] = value


def _table(net: Any, name: str, entry: Any) -> Any:
    import pandas as pd

    try:
        data = _contents(entry)
        if data.keys() == {"columns", "index", "data"}:
            table = pd.DataFrame(data["data"], data["index"], data["columns"], object)
        else:  # by columns, as old versions wrote it
            table = pd.DataFrame(data, dtype=object)
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f"`{name}` does not hold a table") from None
    with suppress(ValueError, TypeError):
        table.index = table.index.astype("int64")
    dtypes = entry.get("dtype") or {}
    for column, cells in table.items():
        read = partial(_characteristic, net) if (name, column) == ("characteristic", "object") else _cell
        values = [None if column == "geo" else read(cell) for cell in cells]
        table[column] = _typed(pd.Series(values, table.index, object), dtypes.get(column))
    return table


def _typed(column: Any, dtype: object) -> Any:
    if dtype is None:
        return column.infer_objects()
    with suppress(ValueError, TypeError):
        return column.astype(dtype) if _PLAIN_DTYPE.fullmatch(str(dtype)) else column
    return column.infer_objects()


def _contents(entry: Any) -> Any:
    """What a stored object holds, which may be a JSON text of its own."""
    if not isinstance(entry, dict) or "_object" not in entry:
        return entry
    return json.loads(entry["_object"]) if isinstance(entry["_object"], str) else entry["_object"]


def _cell(value: Any) -> Any:
    """A number or a text as it is. Anything else is None."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
        value = {"true": True, "false": False, "nan": float("nan")}.get(value) if isinstance(value, str) else value
    return value if isinstance(value, _SCALAR) else None


def _plain(value: Any) -> Any:
    if isinstance(value, dict) and "_module" not in value:
        return {key: _plain(each) for key, each in value.items()}
    items = value.get("_object") if isinstance(value, dict) else value
    return [_plain(each) for each in items] if isinstance(items, list) else _cell(value)


def _characteristic(net: Any, cell: Any) -> Any:
    """pandapower 2 gave a transformer's impedance as a curve over its taps. It is made anew from its points."""
    from pandapower.control import Characteristic, SplineCharacteristic

    stored = _plain(_contents(cell))
    if not isinstance(stored, dict) or not {"x_vals", "y_vals"} <= stored.keys():
        return None
    points = net, stored["x_vals"], stored["y_vals"]
    if cell.get("_class") != "SplineCharacteristic":
        return Characteristic(*points)
    options = {key: each for key, each in stored.get("kwargs", stored).items() if key == "kind"}
    return SplineCharacteristic(*points, interpolator_kind=stored.get("interpolator_kind", "interp1d"), **options)
