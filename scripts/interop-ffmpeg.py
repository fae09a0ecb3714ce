#!/usr/bin/env python3
"""SDES legs against outside endpoints. ffmpeg talks into a protected group and listens to it, and the
audio must be intact; the group's handset is libsrtp. ffmpeg has no GCM, so libsrtp then plays the
console for every suite, with SRTCP.

Debian packages: ffmpeg gcc libsrtp2-dev
"""

import base64
import os
import pathlib
import random
import struct
import subprocess
import tempfile
import time

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint, SdesEndpoint

CONSOLE, ALICE = "sip:console@example.org", "sip:alice@example.org"
FFMPEG = "ffmpeg -nostdin -loglevel error".split()
PACKETS, SAMPLES = 50, 160
# Lets the listener finish.
TAIL = 25
ROC = bytes(4)


def free_port():
    """ffmpeg takes the next one too, for RTCP."""
    while True:
        port = random.randrange(10_000, 19_000, 2)
        try:
            with mcptt.udp(port=port), mcptt.udp(port=port + 1):
                return port
        except OSError:
            pass


def text(key):
    return base64.b64encode(key).decode()


class Group:
    """A call of one handset and one console, which sends with `keys[0]` and hears with `keys[1]`."""

    def __init__(self, gateway, name, suite, peer):
        self.gateway, self.name, self.handset = gateway, name, mcptt.FarEnd()
        self.keys = [os.urandom(SdesEndpoint.SUITES[suite][0]) for _ in range(2)]
        gmk = gateway.key(name, mcptt.GMK)
        self.alice, self.listener = Endpoint(gmk.master(4, ALICE)), Endpoint(gmk.master(4, CONSOLE))
        sdes = {"suite": suite, "receive": f"inline:{text(self.keys[0])}|2^31", "send": f"inline:{text(self.keys[1])}"}
        legs = {"console": {"user": CONSOLE, "sdes": sdes, "peer": peer}, "handset": {"user": ALICE, "peer": self.handset.hop()}}
        media = {"mode": "verify", "keys": [gmk.name]}
        call = {"role": "controlling", "group": "sip:fire@example.org", "media": media, "floor": {"t1_ms": 60000, "t3_ms": 0}, "legs": legs}
        placed = gateway.request("PUT", f"/v1/calls/{name}", call)["legs"]
        self.local, self.handset.local = (placed[leg]["peer"]["local"] for leg in legs)

    def grant(self, leg):
        self.gateway.request("POST", f"/v1/calls/{self.name}/floor/grant", {"leg": leg})

    def say(self, index, ssrc, payload):
        self.handset.send("media", self.alice.protect(struct.pack("!BBHII", 0x80, 0, index, index * SAMPLES, ssrc) + payload) + ROC)

    def hear(self):
        return self.listener.unprotect(self.handset.media.recv(2048).removesuffix(ROC))[12:]


def noise():
    """Any slip shows in it. G.711 has two codes for silence, and ffmpeg's encoder uses only one."""
    return os.urandom(SAMPLES * (PACKETS + TAIL)).replace(b"\x7f", b"\xff")


def with_ffmpeg(gateway, folder, suite):
    port = free_port()
    group = Group(gateway, f"ffmpeg-{suite}", suite, {"media": f"127.0.0.1:{port}", "floor": f"127.0.0.1:{port + 1}"})

    audio = noise()
    (folder / "in.ul").write_bytes(audio)
    group.grant("console")
    talk = f"-re -f mulaw -ar 8000 -i in.ul -af asetnsamples={SAMPLES} -c:a pcm_mulaw -f rtp -srtp_out_suite {suite} -srtp_out_params {text(group.keys[0])}"
    url = f"srtp://{group.local['media']}?localrtpport={port}&rtcpport={mcptt.address_of(group.local['floor'])[1]}&localaddr=127.0.0.1"
    subprocess.run(FFMPEG + talk.split() + [url], cwd=folder, check=True, timeout=60, stdout=subprocess.DEVNULL)
    check(f"{suite}: the handset hears ffmpeg", b"".join(group.hear() for _ in range(PACKETS + TAIL)) == audio, True)

    audio = noise()
    (folder / "in.sdp").write_text(f"v=0\nc=IN IP4 127.0.0.1\nm=audio {port} RTP/SAVP 0\na=crypto:1 {suite} inline:{text(group.keys[1])}\n")
    listen = f"-y -protocol_whitelist file,udp,rtp,srtp -probesize 32 -analyzeduration 0 -localaddr 127.0.0.1 -i in.sdp -frames:a {PACKETS} -c copy -f mulaw out.ul"
    listener = subprocess.Popen(FFMPEG + listen.split(), cwd=folder)
    try:
        for _ in range(600):
            if f":{port:04X} " in pathlib.Path("/proc/net/udp").read_text():
                break
            time.sleep(0.05)
        for packet in range(PACKETS + TAIL):
            # Each burst has an SSRC of its own, and lower numbers than the last.
            burst, step = divmod(packet, 20)
            if step == 0:
                group.grant("console")
                group.grant("handset")
            group.say(30_000 - 5_000 * burst + step, 1 + burst, audio[SAMPLES * packet :][:SAMPLES])
            time.sleep(0.02)
        listener.wait(timeout=30)
    finally:
        listener.kill()
    check(f"{suite}: ffmpeg hears the handset", (folder / "out.ul").read_bytes() == audio[: SAMPLES * PACKETS], True)


def with_libsrtp(gateway, suite):
    end = mcptt.FarEnd()
    group = Group(gateway, f"libsrtp-{suite}", suite, end.hop())
    end.local = group.local
    console = SdesEndpoint(suite, group.keys[1], group.keys[0])
    group.grant("console")
    for index in (65_535, 65_536):
        end.send("media", console.protect(mcptt.rtp(index, 9, b"over")))
    check(f"{suite}: the handset hears libsrtp across a wrap", [group.hear(), group.hear()], [b"over"] * 2)
    group.grant("handset")
    group.say(1, 1, b"roger")
    check(f"{suite}: libsrtp hears the handset", console.unprotect(end.media.recv(2048))[12:], b"roger")
    end.send("floor", console.protect(struct.pack("!BBHI20x", 0x80, 200, 6, 9)))
    answer = console.unprotect(end.floor.recv(2048))
    check(f"{suite}: libsrtp's SRTCP is taken, and it opens ours", (answer[1], answer[9], answer[18:26].decode()), (201, 202, answer[4:8].hex()))


with Gateway() as running, tempfile.TemporaryDirectory() as scratch:
    for name in SdesEndpoint.SUITES:
        if name.startswith("AES_CM"):
            with_ffmpeg(running, pathlib.Path(scratch), name)
        with_libsrtp(running, name)
