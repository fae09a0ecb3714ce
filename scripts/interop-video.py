#!/usr/bin/env python3
"""H.264 from ffmpeg crosses a protected MCVideo call and decodes to the same pictures. libsrtp protects
and opens the video and the control messages at both ends.

Debian packages: ffmpeg gcc libsrtp2-dev
"""

import pathlib
import random
import struct
import subprocess
import tempfile
import time

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint

ALICE, BOB = "sip:alice@example.org", "sip:bob@example.org"
FFMPEG = ["ffmpeg", "-nostdin", "-loglevel", "error"]
FRAMES = 25
# Further frames, which let the decoder finish.
TAIL = 15
GROUP_CS_ID, CONTROL_CS_ID = 5, 8
REQUEST, RECEIVE_REQUEST = (b"MCV0", 0), (b"MCV0", 4)
GRANTED, NOTIFICATION, RECEIVE_RESPONSE = (b"MCV1", 0), (b"MCV1", 6), (b"MCV1", 7)
END_NOTIFY, END_REQUEST = (b"MCV1", 14), (b"MCV2", 0)
TRANSMITTING_USER, RESULT, VIDEO_SSRC = 4, 15, 23
PICTURE_LOSS = b"\x81\xce\x00\x02"
ROC = bytes(4)


class Client(mcptt.FarEnd):
    """An MCVideo client's sockets and control channel."""

    def __init__(self, key: mcptt.Key) -> None:
        super().__init__(key)
        self.video = mcptt.udp()
        self.control = Endpoint(key.master(CONTROL_CS_ID))

    def hop(self) -> dict[str, object]:
        return {**super().hop(), "video": mcptt.text_of(self.video.getsockname())}

    def say(self, kind: tuple[bytes, int], *fields: tuple[int, bytes]) -> None:
        name, subtype = kind
        message = mcptt.floor_message(subtype, self.local["receive_ssrc"], *fields)
        self.send("floor", self.control.protect(message[:8] + name + message[12:]))

    def await_message(self, kind: tuple[bytes, int]) -> dict[int, bytes]:
        """The fields of the next message of this kind."""
        while True:
            message = self.control.unprotect(self.floor.recv(2048))
            if (message[8:12], message[0] & 0x0F) == kind:
                return fields_of(message[12:])


def fields_of(body: bytes) -> dict[int, bytes]:
    fields = {}
    while body:
        end = 2 + body[1]
        fields[body[0]] = body[2:end]
        body = body[end + -end % 4 :]
    return fields


def ffmpeg(folder: pathlib.Path, arguments: str) -> str:
    done = subprocess.run(FFMPEG + arguments.split(), cwd=folder, check=True, timeout=60, stdout=subprocess.PIPE, text=True)
    return done.stdout


def digests(framemd5: str) -> list[str]:
    return [line.split()[-1] for line in framemd5.splitlines() if not line.startswith("#")]


def packetise(folder: pathlib.Path, ssrc: int) -> list[bytes]:
    """The RTP packets that ffmpeg makes of the clip."""
    with mcptt.udp() as sink:
        address = mcptt.text_of(sink.getsockname())
        (signed,) = struct.unpack("!i", struct.pack("!I", ssrc))
        options = f"-payload_type 98 -ssrc {signed} -seq 1 -rtpflags skip_rtcp"
        command = f"-re -i clip.h264 -c copy -f rtp {options} rtp://{address}?pkt_size=1200&localaddr=127.0.0.1"
        with subprocess.Popen(FFMPEG + command.split(), cwd=folder, stdout=subprocess.DEVNULL) as sender:
            packets = []
            while sum(packet[1] >> 7 for packet in packets) < FRAMES + TAIL:
                packets.append(sink.recv(2048))
        check("ffmpeg has sent the clip", sender.returncode, 0)
    return packets


def free_port_pair() -> int:
    while True:
        port = random.randrange(10_000, 19_000, 2)
        try:
            with mcptt.udp(port=port), mcptt.udp(port=port + 1):
                return port
        except OSError:
            pass


def decode(folder: pathlib.Path, packets: list[bytes]) -> list[str]:
    """A digest of each picture that ffmpeg gets out of the packets."""
    port = free_port_pair()
    media = f"m=video {port} RTP/AVP 98\na=rtpmap:98 H264/90000\na=fmtp:98 packetization-mode=1\n"
    (folder / "in.sdp").write_text(f"v=0\nc=IN IP4 127.0.0.1\n{media}")
    source = "-protocol_whitelist file,udp,rtp -probesize 32 -analyzeduration 0 -threads 1 -localaddr 127.0.0.1 -i in.sdp"
    command = f"{source} -fps_mode passthrough -frames:v {FRAMES} -f framemd5 -"
    with subprocess.Popen(FFMPEG + command.split(), cwd=folder, stdout=subprocess.PIPE, text=True) as decoder, mcptt.udp() as out:
        try:
            deadline = time.monotonic() + 30
            while f":{port:04X} " not in pathlib.Path("/proc/net/udp").read_text() and time.monotonic() < deadline:
                time.sleep(0.05)
            for packet in packets:
                out.sendto(packet, ("127.0.0.1", port))
                time.sleep(0.01)
            return digests(decoder.communicate(timeout=30)[0])
        finally:
            decoder.kill()


def main(gateway: Gateway, folder: pathlib.Path) -> None:
    encoder = "-c:v libx264 -profile:v baseline -pix_fmt yuv420p"
    ffmpeg(folder, f"-f lavfi -i testsrc=size=320x240:rate=25 -frames:v {FRAMES + TAIL} {encoder} clip.h264")
    pictures = digests(ffmpeg(folder, f"-i clip.h264 -frames:v {FRAMES} -f framemd5 -"))

    gmk = gateway.key("gmk", mcptt.GMK)
    alice, bob = (Client(gateway.key(name, mcptt.CSK)) for name in ("alice", "bob"))
    legs = {"alice": {"user": ALICE, "peer": alice}, "bob": {"user": BOB, "peer": bob}}
    call = {"role": "controlling", "service": "mcvideo", "group": "sip:fire@example.org"}
    patience = {"t11_ms": 120_000, "end_of_media_ms": 120_000}
    gateway.call("fire", legs, media={"mode": "verify", "keys": [gmk.name]}, transmission=patience, **call)
    camera, screen = (Endpoint(gmk.master(GROUP_CS_ID, ALICE)) for _ in range(2))

    alice.say(REQUEST)
    ssrc = alice.await_message(GRANTED)[VIDEO_SSRC][:4]
    notified = bob.await_message(NOTIFICATION)
    check("the notification names the sender and its SSRC", (notified[TRANSMITTING_USER], notified[VIDEO_SSRC][:4]), (ALICE.encode(), ssrc))
    packets = packetise(folder, int.from_bytes(ssrc, "big"))
    check("some frames take several packets", len(packets) > FRAMES + TAIL, True)

    alice.send("video", camera.protect(mcptt.rtp(0, int.from_bytes(ssrc, "big"), b"before the request")) + ROC)
    deadline = time.monotonic() + 10
    while not gateway.request("GET", "/v1/calls/fire/hops")["items"][0]["video"]["packets"]["media_received"] and time.monotonic() < deadline:
        time.sleep(0.01)
    bob.say(RECEIVE_REQUEST, (TRANSMITTING_USER, ALICE.encode()))
    check("the reception is granted", any(bob.await_message(RECEIVE_RESPONSE)[RESULT]), True)
    feedback = alice.control.unprotect(alice.video.recv(2048))
    check("the sender is asked for a key frame", (feedback[8:12], feedback[16:]), (PICTURE_LOSS, ssrc))

    received = []
    for packet in packets:
        alice.send("video", camera.protect(packet) + ROC)
        received.append(screen.unprotect(bob.video.recv(2048).removesuffix(ROC)))
    check("the receiver gets just what was sent since it asked", received == packets, True)
    check(f"ffmpeg decodes the same {len(pictures)} pictures", decode(folder, received), pictures)

    alice.say(END_REQUEST)
    check("the receiver is told of the end", bob.await_message(END_NOTIFY)[VIDEO_SSRC][:4], ssrc)


with Gateway() as running, tempfile.TemporaryDirectory() as scratch:
    main(running, pathlib.Path(scratch))
