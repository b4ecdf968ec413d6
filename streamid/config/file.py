"""From TOML to sections, with errors that name the key."""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import msgspec

from streamid.config.checks import require
from streamid.config.connections import DeviceConfig, HttpConfig, KafkaConfig
from streamid.config.feeder import FeederConfig
from streamid.documents import MOST_LEVELS, TOO_DEEP, is_too_deep, read_text
from streamid.durations import parse_duration
from streamid.errors import StreamidError, listed, quoted

_LARGEST_MIB = 16
_KEY = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:\.{_KEY}){{{MOST_LEVELS}}}")


class Config(msgspec.Struct, frozen=True):
    kafka: KafkaConfig | None
    http: HttpConfig
    feeders: dict[str, FeederConfig]
    devices: dict[str, DeviceConfig]


def load_config(path: Path) -> Config:
    """Read and check a configuration file."""
    tables = read_toml(path)
    try:
        config = parse_config(tables)
    except StreamidError as error:
        raise StreamidError(f"{path}: {error}") from None
    for name, feeder in config.feeders.items():
        if feeder.model:
            config.feeders[name] = msgspec.structs.replace(feeder, model=str(path.parent / feeder.model))
    return config


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, _LARGEST_MIB, "a TOML file")
    try:
        # tomllib needs memory by the square of a dotted key's length, so a long one must not reach it.
        if _LONG_KEY.search(text) or is_too_deep(tables := tomllib.loads(text)):
            raise RecursionError
    except RecursionError:
        raise StreamidError(f"{path}: {TOO_DEEP}") from None
    except ValueError as error:
        raise StreamidError(f"{path}: not valid TOML: {error}") from None
    return tables


def parse_config(tables: dict[str, Any]) -> Config:
    _check_keys("", tables, Config.__struct_fields__)
    feeders = tables.get("feeders")
    if not isinstance(feeders, dict) or not feeders:
        raise StreamidError('feeders: expected at least one table such as [feeders.north] with buses = ["b0", "b1"]')
    for name in feeders:
        if not 0 < len(name) <= 200 or not name.isprintable():
            raise StreamidError(f"feeders: expected printable names of up to 200 characters, got {quoted(name)}")
    devices = _convert(tables.get("devices", {}), dict[str, DeviceConfig], "devices")
    for name, device in devices.items():
        require(device.feeder in feeders, f"devices.{name}.feeder", f"one of the feeders: {listed(feeders)}")
    return Config(
        devices=devices,
        kafka=parse_section(KafkaConfig, tables["kafka"], "kafka.") if "kafka" in tables else None,
        http=parse_section(HttpConfig, tables.get("http", {}), "http."),
        feeders={name: parse_section(FeederConfig, table, f"feeders.{name}.") for name, table in feeders.items()},
    )


Table = TypeVar("Table", bound=msgspec.Struct)


def parse_section(kind: type[Table], table: object, prefix: str = "") -> Table:
    """Convert one table, with errors that name the key in full."""
    if not isinstance(table, dict):
        raise StreamidError(f"{prefix[:-1]}: expected a table, written [{prefix[:-1]}], got {quoted(table)}")
    fields = {field.name: field for field in msgspec.structs.fields(kind)}
    _check_keys(prefix, table, tuple(fields))
    values = {}
    for key, field in fields.items():
        if key in table:
            values[key] = _convert(table[key], field.type, prefix + key)
        elif field.required:
            raise StreamidError(f"{prefix}{key}: this key is required")
    try:
        return kind(**values)
    except StreamidError as error:
        raise StreamidError(f"{prefix}{error}") from None


def _convert(value: object, kind: Any, key: str) -> Any:
    if get_origin(kind) is dict and isinstance(value, dict):
        return {name: parse_section(get_args(kind)[1], table, f"{key}.{name}.") for name, table in value.items()}
    try:
        return msgspec.convert(value, kind, dec_hook=lambda _, text: parse_duration(text))
    except msgspec.ValidationError as error:
        if choices := [repr(choice) for choice in get_args(kind) if isinstance(choice, str)]:
            raise StreamidError(f"{key}: expected one of {', '.join(choices)}, got {quoted(value)}") from None
        problem, _, place = str(error).replace("`", "").replace(" | null", "").partition(" - at $")
        raise StreamidError(f"{key}{place}: {problem[0].lower()}{problem[1:]}") from None


def _check_keys(prefix: str, table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), known, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known)}"
            raise StreamidError(f"{prefix}{key}: unknown key; {hint}")
