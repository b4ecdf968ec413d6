"""The sections that say where to connect and listen: [kafka], [http] and [devices]."""

import re
from typing import Annotated, Literal

import msgspec

from streamid.config.checks import Section, require, split_address
from streamid.durations import Duration


class KafkaConfig(Section, frozen=True, kw_only=True):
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
        require(bool(self.group), "group", "a name")
        topics = {key: getattr(self, key) for key in self.__struct_fields__ if key.endswith("_topic")}
        for key, topic in topics.items():
            require(bool(re.fullmatch(r"[\w.-]{1,249}", topic, re.ASCII)), key, "letters, digits, '.', '_' or '-'")
        for key, topic in reversed(topics.items()):
            require(list(topics.values()).count(topic) == 1, key, f"a topic of its own, but {topic!r} is used twice")
        require(self.session_timeout >= 1, "session_timeout", "at least 1s")
        require(self.stall_timeout >= 1, "stall_timeout", "at least 1s")
        for key in self.__struct_fields__:
            layer = key.partition("_")[0].upper()
            if layer in ("SSL", "SASL") and key != "sasl_mechanism" and getattr(self, key) is not None:
                require(layer in self.security_protocol, "security_protocol", f"one with {layer}, since {key} is set")
        require(bool(self.ssl_certfile or not self.ssl_keyfile), "ssl_certfile", "a certificate to go with ssl_keyfile")
        if "SASL" in self.security_protocol:
            require(bool(self.sasl_username), "sasl_username", f"a user name, for {self.security_protocol}")
            given = [self.sasl_password_env, self.sasl_password_file].count(None) == 1
            require(given, "sasl_password_env", "either this key or sasl_password_file")

    @property
    def servers(self) -> list[str]:
        return [server.strip() for server in self.bootstrap.split(",")]


class HttpConfig(Section, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:9464"

    def __post_init__(self) -> None:
        split_address("listen", self.listen)


class DeviceConfig(Section, frozen=True, kw_only=True):
    address: str
    feeder: str
    protocol: Literal["tcp", "udp", "tcp-udp", "udp-listen"] = "tcp"
    listen: str | None = None
    format: Literal["json", "c37118"] = "json"
    idcode: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 1
    configuration_frame: Literal[2, 3] = 2
    timeout: Duration = Duration(10)

    def __post_init__(self) -> None:
        split_address("address", self.address)
        if self.listen is not None:
            split_address("listen", self.listen)
            require(self.protocol == "tcp-udp", "protocol", '"tcp-udp", since listen is set')
        elif self.protocol == "tcp-udp":
            require(False, "listen", "the HOST:PORT to which the device sends its data over UDP")
        require(self.timeout >= 1, "timeout", "at least 1s")
