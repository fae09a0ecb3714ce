"""libsrtp as an endpoint, with its own MKI handling. Needs a C compiler and libsrtp2-dev."""

import ctypes
import functools
import pathlib
import subprocess
import tempfile

DEBIAN = "libsrtp2.so.1"


@functools.cache
def shim():
    source = pathlib.Path(__file__).parent.parent / "interop" / "libsrtp-shim.c"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["cc", "-O2", "-Wall", "-Werror", "-shared", "-fPIC", "-o", f"{folder}/shim.so", source], check=True)
        loaded = ctypes.CDLL(f"{folder}/shim.so")
    loaded.shim_open.restype = loaded.shim_session.restype = loaded.shim_sdes_session.restype = ctypes.c_void_p
    loaded.shim_time_protect.restype = loaded.shim_time_relay.restype = ctypes.c_double
    return loaded


@functools.cache
def library(path=DEBIAN):
    handle = shim().shim_open(path.encode())
    if not handle:
        raise OSError(f"no libsrtp in {path}")
    return ctypes.c_void_p(handle)


def session(masters, outbound, path=DEBIAN):
    """`masters` is a list of (master key and salt, MKI)."""
    keys, mkis = (b"".join(parts) for parts in zip(*masters))
    handle = shim().shim_session(library(path), outbound, len(masters), keys, mkis, len(masters[0][1]))
    if not handle:
        raise OSError("libsrtp refused the session")
    return ctypes.c_void_p(handle)


class Endpoint:
    def __init__(self, *masters):
        self.inbound, self.outbound = session(masters, False), session(masters, True)

    def protect(self, packet, key=0):
        return self._run(shim().shim_protect, self.outbound, packet, key)

    def unprotect(self, packet):
        return self._run(shim().shim_unprotect, self.inbound, packet)

    @staticmethod
    def _run(function, handle, packet, *more):
        buffer = ctypes.create_string_buffer(packet, len(packet) + 256)
        length = function(library(), handle, 192 <= packet[1] <= 223, buffer, len(packet), *more)
        if length < 0:
            raise ValueError(f"libsrtp status {-length} for {packet.hex()}")
        return buffer.raw[:length]


class SdesEndpoint(Endpoint):
    """An ordinary SRTP endpoint, with a key for each direction and no MKI."""

    # The length of key and salt, and libsrtp's policies for SRTP and SRTCP.
    SUITES = {
        "AES_CM_128_HMAC_SHA1_80": (30, "rtp_default", "rtcp_default"),
        "AES_CM_128_HMAC_SHA1_32": (30, "aes_cm_128_hmac_sha1_32", "rtcp_default"),
        "AEAD_AES_128_GCM": (28, "aes_gcm_128_16_auth", "aes_gcm_128_16_auth"),
        "AEAD_AES_256_GCM": (44, "aes_gcm_256_16_auth", "aes_gcm_256_16_auth"),
    }

    def __init__(self, suite, receives_with, sends_with):
        setters = [f"srtp_crypto_policy_set_{name}".encode() for name in self.SUITES[suite][1:]]
        handles = [shim().shim_sdes_session(library(), outbound, key, *setters) for outbound, key in enumerate((receives_with, sends_with))]
        if not all(handles):
            raise OSError(f"libsrtp refused {suite}")
        self.inbound, self.outbound = map(ctypes.c_void_p, handles)

    def protect(self, packet):
        return self._run(shim().shim_sdes, self.outbound, packet, True)

    def unprotect(self, packet):
        return self._run(shim().shim_sdes, self.inbound, packet, False)
