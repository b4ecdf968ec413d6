"""The configuration file. docs/configuration.md describes every key."""

from streamid.config.checks import split_address
from streamid.config.connections import DeviceConfig, HttpConfig, KafkaConfig
from streamid.config.feeder import UNITS, BusConfig, ChannelConfig, FeederConfig
from streamid.config.file import Config, load_config, parse_config, parse_section, read_toml

__all__ = [
    "UNITS",
    "BusConfig",
    "ChannelConfig",
    "Config",
    "DeviceConfig",
    "FeederConfig",
    "HttpConfig",
    "KafkaConfig",
    "load_config",
    "parse_config",
    "parse_section",
    "read_toml",
    "split_address",
]
