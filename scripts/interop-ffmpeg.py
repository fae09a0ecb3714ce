#!/usr/bin/env python3
"""ffmpeg talks into a protected group over one SDES leg and listens to it over another. The audio
must be intact there, and at a handset that opens it with libsrtp under the talker's GUK-ID.

Debian packages: ffmpeg gcc libsrtp2-dev
"""

import base64
import os
import pathlib
import random
import subprocess
import tempfile
import time

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint

CONSOLE = "sip:console@example.org"
FFMPEG = "ffmpeg -nostdin -loglevel error".split()
PACKETS = 100


def free_port():
    """ffmpeg takes the next one too, for RTCP."""
    while True:
        port = random.randrange(10_000, 19_000, 2)
        try:
            with mcptt.udp(port=port), mcptt.udp(port=port + 1):
                return port
        except OSError:
            pass


def run(gateway, folder, suite):
    gmk, handset = gateway.key(suite, mcptt.GMK), mcptt.FarEnd()
    ports, keys = [free_port(), free_port()], [base64.b64encode(os.urandom(30)).decode() for _ in range(4)]
    sdes = lambda n: {"peer": {"media": f"127.0.0.1:{ports[n]}"}, "sdes": {"suite": suite, "receive": f"inline:{keys[2 * n]}", "send": f"inline:{keys[2 * n + 1]}"}}
    legs = {"console": {"user": CONSOLE, **sdes(0)}, "recorder": {"receive_only": True, **sdes(1)}, "handset": {"receive_only": True, "peer": handset.hop()}}
    call = {"role": "controlling", "group": "sip:fire@example.org", "media": {"mode": "verify", "keys": [gmk.name]}, "floor": {"t1_ms": 60000}, "legs": legs}
    local = gateway.request("PUT", f"/v1/calls/{suite}", call)["legs"]["console"]["peer"]["local"]["media"]

    # Noise, in which any slip shows, with a tail that lets the listener finish.
    audio = os.urandom(160 * (PACKETS + 25))
    (folder / "in.ul").write_bytes(audio)
    (folder / "in.sdp").write_text(f"v=0\nc=IN IP4 127.0.0.1\nm=audio {ports[1]} RTP/SAVP 0\na=crypto:1 {suite} inline:{keys[3]}\n")
    listen = f"-y -protocol_whitelist file,udp,rtp,srtp -probesize 32 -analyzeduration 0 -localaddr 127.0.0.1 -i in.sdp -frames:a {PACKETS} -c copy -f mulaw out.ul"
    listener = subprocess.Popen(FFMPEG + listen.split(), cwd=folder)
    try:
        for _ in range(600):
            if f":{ports[1]:04X} " in pathlib.Path("/proc/net/udp").read_text():
                break
            time.sleep(0.05)
        gateway.request("POST", f"/v1/calls/{suite}/floor/grant", {"leg": "console"})
        talk = f"-re -f mulaw -ar 8000 -i in.ul -af asetnsamples=160 -c:a pcm_mulaw -f rtp -srtp_out_suite {suite} -srtp_out_params {keys[0]}"
        subprocess.run(FFMPEG + talk.split() + [f"srtp://{local}?localrtpport={ports[0]}&localaddr=127.0.0.1"], cwd=folder, check=True, timeout=60, stdout=subprocess.DEVNULL)
        listener.wait(timeout=30)
    finally:
        listener.kill()
    # G.711 has two codes for silence, and ffmpeg's encoder uses only one.
    expected, at_handset = audio[: 160 * PACKETS].replace(b"\x7f", b"\xff"), Endpoint(gmk.master(4, CONSOLE))
    check(f"{suite}: the handset hears ffmpeg", b"".join(at_handset.unprotect(handset.media.recv(2048)[:-4])[12:] for _ in range(PACKETS)) == expected, True)
    check(f"{suite}: ffmpeg hears the group", (folder / "out.ul").read_bytes() == expected, True)


with Gateway() as running, tempfile.TemporaryDirectory() as scratch:
    for name in ("AES_CM_128_HMAC_SHA1_80", "AES_CM_128_HMAC_SHA1_32"):
        run(running, pathlib.Path(scratch), name)
