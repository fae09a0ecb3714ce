"""Keys and packets, worked out from the standards without the gateway's code."""

import hmac
import os
import socket
import struct

GMK, PCK, CSK, SPK, MKFC, MSCCK, MUSIK = range(7)
REQUEST, GRANTED, TAKEN, DENY, RELEASE, IDLE, REVOKE = range(7)
QUEUE_POSITION = 9


def mac(key, text):
    return hmac.digest(key, text, "sha256")


class Key:
    def __init__(self, name, purpose):
        self.name, self.key, self.rand = name, os.urandom(16), os.urandom(16)
        self.id = purpose << 28 | int.from_bytes(os.urandom(4), "big") >> 4

    def document(self):
        return {"id": f"{self.id:08x}", "key": self.key.hex(), "rand": self.rand.hex()}

    def master(self, cs_id, user=None):
        """The master key and salt (RFC 3830 4.1.3), and the MKI. `user` is the talker under a GMK."""
        csb_id, mki = self.id, struct.pack("!I", self.id)
        if user:
            salt = mac(self.key, b"\x50" + user.encode() + struct.pack("!H", len(user)))
            csb_id ^= int.from_bytes(salt[-4:], "big") & 0x0FFFFFFF
            mki += struct.pack("!I", csb_id)

        def prf(constant):
            label = struct.pack("!IBI", constant, cs_id, csb_id) + self.rand
            return mac(self.key, mac(self.key, label) + label)

        return prf(0x2AD01C64)[:16] + prf(0x39A2C14B)[:12], mki


def floor_message(subtype, ssrc, *fields):
    """`fields` are pairs of ID and value."""
    body = b"".join(bytes([field, len(value)]) + value + bytes(-(2 + len(value)) % 4) for field, value in fields)
    return struct.pack("!BBHI4s", 0x80 | subtype, 204, 2 + len(body) // 4, ssrc, b"MCPT") + body


def rtp(index, ssrc, payload=b"some voice"):
    return struct.pack("!BBHII", 0x80, 96, index & 0xFFFF, index * 320 & 0xFFFFFFFF, ssrc) + payload


def text_of(address):
    host, port = address[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def address_of(text):
    host, port = text.rsplit(":", 1)
    return host.strip("[]"), int(port)


def udp(host="127.0.0.1", port=0):
    opened = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
    opened.bind((host, port))
    opened.settimeout(10)
    return opened


class FarEnd:
    """The two sockets of a handset or server. Without a key, its hop is clear."""

    def __init__(self, key=None, host="127.0.0.1"):
        self.key, self.media, self.floor, self.local = key, udp(host), udp(host), None

    def hop(self):
        protection = {"floor_key": self.key.name} if self.key else {"clear": True}
        return {"media": text_of(self.media.getsockname()), "floor": text_of(self.floor.getsockname()), **protection}

    def send(self, line, packet):
        getattr(self, line).sendto(packet, address_of(self.local[line]))
