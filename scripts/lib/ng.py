"""A client of the ng protocol, as a SIP proxy is one."""

import itertools
import socket

Value = str | int | list["Value"] | dict[str, "Value"]


def encode(value: Value) -> bytes:
    if isinstance(value, str):
        return b"%d:%s" % (len(value.encode()), value.encode())
    if isinstance(value, int):
        return b"i%de" % value
    if isinstance(value, list):
        return b"l" + b"".join(map(encode, value)) + b"e"
    return b"d" + b"".join(encode(key) + encode(item) for key, item in value.items()) + b"e"


def decode(data: bytes, at: int = 0) -> tuple[Value, int]:
    """The value that begins at `at`, and where it ends."""
    kind = data[at : at + 1]
    if kind == b"i":
        end = data.index(b"e", at)
        return int(data[at + 1 : end]), end + 1
    if kind in (b"l", b"d"):
        items, at = [], at + 1
        while data[at : at + 1] != b"e":
            item, at = decode(data, at)
            items.append(item)
        return (items if kind == b"l" else dict(zip(items[::2], items[1::2], strict=True))), at + 1
    start = data.index(b":", at) + 1
    end = start + int(data[at : start - 1])
    return data[start:end].decode(), end


class Client:
    """Its socket is connected, so it takes replies only from the address that it has asked."""

    def __init__(self, address: tuple[str, int]) -> None:
        self.socket = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.connect(address)
        self.socket.settimeout(30)
        self.cookies = itertools.count()

    def command(self, name: str, **fields: Value) -> dict[str, Value]:
        """An underscore in a field's name stands for a hyphen."""
        request = {"command": name} | {key.replace("_", "-"): value for key, value in fields.items()}
        self.socket.send(b"%d %s" % (next(self.cookies), encode(request)))
        return decode(self.socket.recv(65536).partition(b" ")[2])[0]
