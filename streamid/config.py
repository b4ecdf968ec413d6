"""The configuration file. docs/configuration.md describes every key."""

import codecs
import difflib
import re
import tomllib
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

import msgspec

from streamid.durations import Duration, parse_duration
from streamid.errors import StreamidError, listed, quoted

MOST_NODES = 600


class _Section(msgspec.Struct, frozen=True, kw_only=True):
    pass


class KafkaConfig(_Section, frozen=True, kw_only=True):
    bootstrap: str
    group: str = "streamid"
    input_topic: str = "phasors"
    estimates_topic: str = "streamid.estimates"
    events_topic: str = "streamid.events"
    state_topic: str = "streamid.state"
    session_timeout: Duration = Duration(10)
    stall_timeout: Duration = Duration(120)
    security_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    ssl_cafile: str | None = None
    ssl_certfile: str | None = None
    ssl_keyfile: str | None = None
    ssl_key_password_env: str | None = None
    ssl_key_password_file: str | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "SCRAM-SHA-512"
    sasl_username: str | None = None
    sasl_password_env: str | None = None
    sasl_password_file: str | None = None

    def __post_init__(self) -> None:
        for server in self.servers:
            split_address("bootstrap", server)
        _require(bool(self.group), "group", "a name")
        topics = {key: getattr(self, key) for key in self.__struct_fields__ if key.endswith("_topic")}
        for key, topic in topics.items():
            _require(bool(re.fullmatch(r"[\w.-]{1,249}", topic, re.ASCII)), key, "letters, digits, '.', '_' or '-'")
        for key, topic in reversed(topics.items()):
            _require(list(topics.values()).count(topic) == 1, key, f"a topic of its own, but {topic!r} is used twice")
        _require(self.session_timeout >= 1, "session_timeout", "at least 1s")
        _require(self.stall_timeout >= 1, "stall_timeout", "at least 1s")
        for key in self.__struct_fields__:
            layer = key.partition("_")[0].upper()
            if layer in ("SSL", "SASL") and key != "sasl_mechanism" and getattr(self, key) is not None:
                _require(layer in self.security_protocol, "security_protocol", f"one with {layer}, since {key} is set")
        _require(
            bool(self.ssl_certfile or not self.ssl_keyfile), "ssl_certfile", "a certificate to go with ssl_keyfile"
        )
        if "SASL" in self.security_protocol:
            _require(bool(self.sasl_username), "sasl_username", f"a user name, for {self.security_protocol}")
            given = [self.sasl_password_env, self.sasl_password_file].count(None) == 1
            _require(given, "sasl_password_env", "either this key or sasl_password_file")

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.bootstrap.split(",")]


class HttpConfig(_Section, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:9464"

    def __post_init__(self) -> None:
        split_address("listen", self.listen)


AccuracyClass = Annotated[float, msgspec.Meta(ge=0, le=10)]
Noise = Annotated[float, msgspec.Meta(gt=0, le=1)]


Terms = str | tuple[str, ...] | None
UNITS = {"V": 1.0, "kV": 1e3, "A": 1.0, "kA": 1e3}


class ChannelConfig(_Section, frozen=True, kw_only=True):
    unit: Literal["V", "kV", "A", "kA"] = "V"
    angle_unit: Literal["deg", "rad"] | None = None
    ratio: Annotated[float, msgspec.Meta(gt=0, le=1e6)] = 1
    shift_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0
    line_to_line: bool = False
    accuracy_class: AccuracyClass | None = None
    noise: Noise | None = None


class BusConfig(_Section, frozen=True, kw_only=True):
    v: Terms = None
    va: Terms = None
    vb: Terms = None
    vc: Terms = None
    i: Terms = None
    ia: Terms = None
    ib: Terms = None
    ic: Terms = None
    injection: Literal["metered", "none", "unmetered"] = "metered"
    phases: Literal["a", "b", "c", "ab", "ac", "bc", "abc"] | None = None
    nominal_kv: Annotated[float, msgspec.Meta(gt=0, le=2000)] | None = None
    shift_deg: Annotated[float, msgspec.Meta(ge=-360, le=360)] = 0

    def __post_init__(self) -> None:
        for key in self.named:
            _require(
                bool(self.terms(key)) and all(name for _, name in self.terms(key)), key, "a channel, or a list of them"
            )
            _require(len(key) == 1 or key[0] not in self.named, key, f"either {key[0]} or one channel for each phase")
            _require(key[1:] in self.wired, key, f"only the bus's phases, which are {self.wired}")
            _require(
                key[0] == "v" or self.injection == "metered", key, f"no current, with injection = {self.injection!r}"
            )
        for key in (kind + phase for kind in {key[0] for key in self.named if len(key) == 2} for phase in self.wired):
            _require(key in self.named, key, "a channel for each of the bus's phases")

    @property
    def named(self) -> list[str]:
        return [kind + phase for kind in "vi" for phase in ("", *"abc") if getattr(self, kind + phase) is not None]

    @property
    def wired(self) -> str:
        return self.phases or "".join(phase for phase in "abc" if getattr(self, f"v{phase}")) or "abc"

    def terms(self, key: str) -> list[tuple[int, str]]:
        """The signed channels of a key such as `ia`."""
        given = getattr(self, key) or ()
        names = (name.strip() for name in ((given,) if isinstance(given, str) else given))
        return [(-1 if name[:1] == "-" else 1, name[1:].strip() if name[:1] in "+-" else name) for name in names]


class FeederConfig(_Section, frozen=True, kw_only=True):
    buses: tuple[str, ...]
    window: Duration = Duration(60)
    lateness: Duration = Duration(2)
    jitter: Duration = Duration(0.002)
    estimate_every: Duration = Duration(900)
    half_life: Duration | None = None
    rank: Annotated[int, msgspec.Meta(ge=1)] | None = None
    postfilter: Literal["auto", "always", "never"] = "auto"
    tracking: bool = True
    model: str | None = None
    phases: Literal["positive", "abc"] = "positive"
    angle_unit: Literal["deg", "rad"] = "deg"
    accuracy_class: AccuracyClass = 0.5
    noise: Noise | None = None
    bus: dict[str, BusConfig] = msgspec.field(default_factory=dict)
    channels: dict[str, ChannelConfig] = msgspec.field(default_factory=dict)

    def __post_init__(self) -> None:
        _require(len(self.buses) >= 2, "buses", "at least two buses")
        for bus, count in Counter(self.buses).items():
            _require(bool(bus) and bus.isprintable(), "buses", f"printable names, got {quoted(bus)}")
            _require(count == 1, "buses", f"each bus once, but {quoted(bus)} is listed {count} times")
        nodes = len(self.nodes)
        _require(nodes <= MOST_NODES, "buses", f"at most {MOST_NODES} nodes, got {nodes}")
        _require(0.001 <= self.window <= 86400, "window", "between 1ms and 1d")
        _require(self.lateness <= 1000 * self.window + 10, "lateness", "at most 1,000 windows")
        _require(self.estimate_every > 0, "estimate_every", "more than 0s")
        _require(self.half_life is None or self.half_life >= 10 * self.window, "half_life", "at least ten windows")
        _require((self.rank or 0) <= nodes, "rank", f"at most the number of nodes, {nodes}")
        _require(not self.model or self.phases != "abc", "model", "no model, with phases = 'abc'")
        self._check_buses()

    def _check_buses(self) -> None:
        for bus, own in self.bus.items():
            _require(bus in self.buses, f"bus.{bus}", "a bus that is listed in buses")
            if self.phases == "abc":
                _require(own.v is None and own.i is None, f"bus.{bus}", "a channel for each phase, with phases = 'abc'")
                _require(not own.shift_deg, f"bus.{bus}.shift_deg", "no phase shift, with phases = 'abc'")
        rated = any(own.nominal_kv for own in self.bus.values())
        known = set()
        for bus in self.buses:
            own = self.of(bus)
            _require(bool(own.nominal_kv) == rated, f"bus.{bus}.nominal_kv", "a value for every bus, or for none")
            known |= {f"{bus}.{kind}{phase}" for kind in "vi" for phase in ("", *own.wired)}
            known |= {name for key in own.named for _, name in own.terms(key)}
        _require(
            any(self.of(bus).injection == "metered" for bus in self.buses), "bus", "at least one metered injection"
        )
        for name in self.channels:
            _require(name in known, f"channels.{name}", "a channel that a bus uses, in quotes if it has a dot")

    def of(self, bus: str) -> BusConfig:
        return self.bus.get(bus, _PLAIN_BUS)

    def phases_of(self, bus: str) -> tuple[str, ...]:
        """The bus's nodes: its phases, or one without a name."""
        return tuple(self.of(bus).wired) if self.phases == "abc" else ("",)

    @property
    def nodes(self) -> list[str]:
        return [f"{bus}.{phase}" if phase else bus for bus in self.buses for phase in self.phases_of(bus)]

    @property
    def channel_names(self) -> tuple[str, ...]:
        """The entries of Z = (I, V), under their default names."""
        return tuple(f"{bus}.{kind}{phase}" for kind in "iv" for bus in self.buses for phase in self.phases_of(bus))


class DeviceConfig(_Section, frozen=True, kw_only=True):
    address: str
    feeder: str
    protocol: Literal["tcp", "udp", "udp-listen"] = "tcp"
    idcode: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 1
    configuration_frame: Literal[2, 3] = 2
    timeout: Duration = Duration(10)

    def __post_init__(self) -> None:
        split_address("address", self.address)
        _require(self.timeout >= 1, "timeout", "at least 1s")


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
    try:
        raw = path.read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return tomllib.loads(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise StreamidError(f"{path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        raise StreamidError(f"{path}: byte {error.start} is not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise StreamidError(f"{path}: not valid TOML: {error}") from None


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
        _require(device.feeder in feeders, f"devices.{name}.feeder", f"one of the feeders: {listed(feeders)}")
    return Config(
        devices=devices,
        kafka=parse_section(KafkaConfig, tables["kafka"], "kafka.") if "kafka" in tables else None,
        http=parse_section(HttpConfig, tables.get("http", {}), "http."),
        feeders={name: parse_section(FeederConfig, table, f"feeders.{name}.") for name, table in feeders.items()},
    )


Section = TypeVar("Section", bound=msgspec.Struct)


def parse_section(kind: type[Section], table: object, prefix: str = "") -> Section:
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


def split_address(key: str, address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    valid = bool(host) and "/" not in host and port.isdecimal() and int(port) < 65536
    _require(valid, key, f'HOST:PORT, such as "127.0.0.1:9092", got {quoted(address)}')
    return host.strip("[]"), int(port)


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


def _require(holds: bool, key: str, expected: str) -> None:
    if not holds:
        raise StreamidError(f"{key}: expected {expected}")


_PLAIN_BUS = BusConfig()
