"""What the sections share to check their values."""

import msgspec

from streamid.errors import StreamidError, quoted


class Section(msgspec.Struct, frozen=True, kw_only=True):
    pass


def require(holds: bool, key: str, expected: str) -> None:
    if not holds:
        raise StreamidError(f"{key}: expected {expected}")


def split_address(key: str, address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    valid = bool(host) and "/" not in host and port.isdecimal() and int(port) < 65536
    require(valid, key, f'HOST:PORT, such as "127.0.0.1:9092", got {quoted(address)}')
    return host.strip("[]"), int(port)
