#!/usr/bin/env python3
"""Measures call set-ups a second over ng, for the gateway and for rtpengine, in turns.

A set-up is an offer, an answer and a delete, with voice, RTCP and floor control on each side. The gateway writes
each of the three to disk before it replies, and rtpengine writes nothing. Set MCX_GATEWAY to a release build.

Debian packages: rtpengine-daemon
"""

import argparse
import contextlib
import itertools
import statistics
import time

from lib import ng
from lib.gateway import Gateway
from lib.mcptt import udp
from lib.peers import Rtpengine

STEPS = ("offer", "answer", "delete")
call_ids = itertools.count(10**11)


def template(step: str, port: int) -> bytes:
    """A request in which %d stands for the Call-ID's twelve digits."""
    sdp = (
        f"v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {port} RTP/AVP 96\r\n"
        f"a=rtpmap:96 AMR-WB/16000/1\r\nm=application {port + 2} udp MCPTT\r\na=fmtp:MCPTT mc_priority=5\r\n"
    )
    request = {"command": step, "call-id": "#" * 12, "from-tag": "a", "ICE": "remove"}
    request |= {"delete-delay": 0} if step == "delete" else {"sdp": sdp}
    request |= {"to-tag": "b"} if step == "answer" else {}
    return ng.encode(request).replace(b"#" * 12, b"%d")


def measure(address: tuple[str, int], workers: int, seconds: float) -> tuple[float, list[float]]:
    """Keeps `workers` set-ups going, as a proxy's workers would. Returns their rate, and each offer's time."""
    templates = [template(step, 40000 + 10 * number) for number, step in enumerate(STEPS)]
    client = ng.Client(address).socket
    sent_at, offers, done = {}, [], 0

    def send(call: int, step: int) -> None:
        sent_at[call] = time.perf_counter()
        client.send(b"%d_%d " % (call, step) + templates[step] % call)

    start = time.perf_counter()
    for _ in range(workers):
        send(next(call_ids), 0)
    while sent_at:
        cookie, _, reply = client.recv(65536).partition(b" ")
        now = time.perf_counter()
        if b"6:result2:ok" not in reply or b"7:warning" in reply:
            raise SystemExit(f"refused: {reply!r}")
        call, step = map(int, cookie.split(b"_"))
        took = now - sent_at.pop(call)
        if step == 0:
            offers.append(took)
        if step + 1 < len(STEPS):
            send(call, step + 1)
            continue
        done += 1
        if now < start + seconds:
            send(next(call_ids), 0)
    client.close()
    return done / (time.perf_counter() - start), offers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=3, help="of each round")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with udp() as probe:
        address = probe.getsockname()
    settings = f'ng.listen = "127.0.0.1:{address[1]}"\nng.allow_clear = true\nnetwork.workers = 1\n'
    with contextlib.ExitStack() as stack:
        stack.enter_context(Gateway(settings))
        relays = {"mcx-gateway": address, "rtpengine": stack.enter_context(Rtpengine([])).control}
        print("| At once | Relay | Set-ups a second | Offer, median | Offer, 99th percentile |\n|---|---|---|---|---|")
        for workers in 1, 16:
            rounds = [[measure(to, workers, args.seconds) for to in relays.values()] for _ in range(args.rounds)]
            for name, results in zip(relays, zip(*rounds, strict=True), strict=True):
                rate = statistics.median(rate for rate, _ in results)
                cuts = statistics.quantiles([took * 1000 for _, offers in results for took in offers], n=100)
                print(f"| {workers} | {name} | {rate:.0f} | {cuts[49]:.2f} ms | {cuts[98]:.2f} ms |", flush=True)


main()
