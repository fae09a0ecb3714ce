#!/usr/bin/env python3
"""Kills the daemon at random moments under load, and records every packet that it sends. No SRTCP
index may come twice under one key, and no acknowledged change may be lost. Then times a restart
with many legs stored.
"""

import argparse
import collections
import concurrent.futures
import http.client
import itertools
import multiprocessing
import random
import socket
import struct
import threading
import time

from lib import mcptt
from lib.gateway import Gateway, Refused, check
from lib.mcptt import FarEnd, floor_message, rtp

SO_RCVBUFFORCE, SO_MEMINFO, DROPS = 33, 55, 8
SETTINGS = f"""network.bind = "127.{random.randrange(1, 255)}.{random.randrange(255)}.1"
network.workers = 2
state.audit_file = "/dev/null"
limits.floor_messages_per_s = 0"""


def record(sink, done, results):
    """Reads the trailers in a process of its own, so that it keeps up."""
    seen, repeats = collections.defaultdict(set), []
    sink.settimeout(0.5)
    while True:
        try:
            packet = sink.recv(2048)
        except TimeoutError:
            if done.is_set():
                break
            continue
        index, mki = struct.unpack("!II", packet[-8:])
        if index in seen[mki]:
            repeats.append(packet.hex())
        seen[mki].add(index)
    missed = struct.unpack("9I", sink.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))[DROPS]
    results.put(({mki: len(indexes) for mki, indexes in seen.items()}, repeats[:3], missed))


class Sink(FarEnd):
    """A far end whose packets all go to the recorder."""

    def __init__(self, key, sink, ssrc):
        self.key, self.media, self.floor, self.ssrc = key, sink, sink, ssrc

    def hop(self):
        return {**super().hop(), "media": f"127.0.0.2:{1000 + self.ssrc}", "ssrc": self.ssrc}


def set_up(gateway, sink):
    """Calls on both workers that share their keys. Returns the far ends that talk."""
    spk, csk, _, _ = map(gateway.key, ["spk", "csk", "mscck", "mkfc"], [mcptt.SPK, mcptt.CSK, mcptt.MSCCK, mcptt.MKFC])
    bearer = {"tmgi": "000001", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"], "t16_ms": 10}
    gateway.request("PUT", "/v1/bearers/city", {**bearer, "mb2u": mcptt.text_of(sink.getsockname())})
    talkers, ssrcs = [FarEnd() for _ in range(4)], itertools.count(1)
    for number, talker in enumerate(talkers[:2]):
        legs = {f"{member}": {"peer": Sink(spk if member % 8 else csk, sink, next(ssrcs))} for member in range(40)}
        mbms = {"bearer": "city", "floor_key": "mkfc"}
        gateway.call(f"group{number}", {**legs, "talker": {"peer": talker}}, role="controlling", group="sip:g@example.org", mbms=mbms)
    for number, talker in enumerate(talkers[2:]):
        gateway.call(f"relay{number}", {"a": {"peer": talker, "upstream": Sink(spk, sink, next(ssrcs))}}, role="participating")
    return talkers


def talk(talkers, stop):
    for subtype in itertools.cycle([mcptt.REQUEST, mcptt.RELEASE]):
        if stop.wait(0.002):
            return
        for talker in talkers:
            talker.send("floor", floor_message(subtype, 9999))


def change(gateway, known, writer):
    """Puts and deletes until the gateway dies. `known` holds only what was acknowledged."""
    count = 0
    while True:
        name = f"{writer}-{random.randrange(5)}"
        call = {"role": "controlling", "legs": {"a": {"audio_ssrc": random.getrandbits(32), "peer": {"media": "127.0.0.2:9", "clear": True}}}}
        path, body = random.choice([(f"/v1/keys/{name}", mcptt.Key(name, mcptt.CSK).document()), (f"/v1/calls/{name}", call)])
        deletes = known.pop(path, None) and random.random() < 0.4
        try:
            known[path] = gateway.request("DELETE" if deletes else "PUT", path, None if deletes else body)
        except (OSError, http.client.HTTPException):
            return count
        count += 1


def lost_changes(gateway, known):
    def stored(path):
        try:
            return gateway.request("GET", path)
        except Refused as refusal:
            return "" if refusal.status == 404 else refusal

    return [path for path, acknowledged in known.items() if stored(path) != acknowledged]


def kill_under_load(kills):
    sink, done, results, stop = mcptt.udp(), multiprocessing.Event(), multiprocessing.Queue(), threading.Event()
    try:
        sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
    except PermissionError:
        sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 256 << 20)
    multiprocessing.Process(target=record, args=(sink, done, results), daemon=True).start()
    with Gateway(SETTINGS) as gateway, concurrent.futures.ThreadPoolExecutor(4) as writers:
        threading.Thread(target=talk, args=(set_up(gateway, sink), stop), daemon=True).start()
        known = {f"/v1/calls/{call['name']}": call for call in gateway.request("GET", "/v1/calls")["items"]}
        lost, changes = [], 0
        for _ in range(kills):
            writing = [writers.submit(change, gateway, known, writer) for writer in range(4)]
            # Now and then, long enough for a key to need its next block of indexes.
            time.sleep(random.uniform(0, 4 if random.random() < 0.1 else 0.4))
            gateway.kill()
            changes += sum(writer.result() for writer in writing)
            if random.random() < 0.25:
                gateway.spawn()
                time.sleep(random.uniform(0, 0.05))
                gateway.kill()
            gateway.spawn()
            gateway.await_ready()
            lost += lost_changes(gateway, known)
    stop.set(), done.set()
    counts, repeats, missed = results.get(timeout=60)
    print(f"{kills} kills under load, {changes} acknowledged changes, {sum(counts.values())} packets")
    check("the recorder saw all four keys and missed nothing", (len(counts), missed), (4, 0))
    check("no index came twice under one key", repeats, [])
    check("no acknowledged change was lost", (lost, changes > 0), ([], True))


def time_restart(legs):
    with Gateway(SETTINGS) as gateway, concurrent.futures.ThreadPoolExecutor(16) as pool:

        def add_call(number):
            names = [gateway.key(f"csk-{number}-{leg}", mcptt.CSK).name for leg in range(10)]
            hop = lambda leg: {"media": f"127.0.0.2:{1000 + number * 10 + leg}", "floor": "127.0.0.2:9", "floor_key": names[leg]}
            members = {str(leg): {"user": f"sip:{number}-{leg}@example.org", "peer": hop(leg)} for leg in range(10)}
            media = {"mode": "verify", "keys": [gateway.key(f"gmk-{number}", mcptt.GMK).name]}
            gateway.request("PUT", f"/v1/calls/{number}", {"role": "controlling", "group": "sip:g@example.org", "media": media, "legs": members})

        list(pool.map(add_call, range(legs // 10)))
        handset, server = FarEnd(), FarEnd()
        gateway.call("the-last-to-resume", {"a": {"peer": handset, "upstream": server}}, role="participating")
        gateway.kill()
        server.media.settimeout(0.002)
        start = time.monotonic()
        gateway.spawn()
        while time.monotonic() < start + 60:
            handset.send("media", rtp(1, 1))
            try:
                server.media.recv(2048)
                break
            except TimeoutError:
                pass
        print(f"with {legs} legs and their keys stored, voice flows {time.monotonic() - start:.3f} s after the start")
        gateway.await_ready()
        check("every leg is back", (gateway.metrics()["mcx_legs"], time.monotonic() < start + 60), (legs // 10 * 10 + 1, True))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--kills", type=int, default=200)
parser.add_argument("--legs", type=int, default=10_000)
arguments = parser.parse_args()
if arguments.kills:
    kill_under_load(arguments.kills)
if arguments.legs:
    time_restart(min(arguments.legs, 60_000))
