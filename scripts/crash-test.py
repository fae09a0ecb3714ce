#!/usr/bin/env python3
"""Kills the daemon at random moments under load, and records every packet that it sends. No SRTCP
index may come twice under one key, nor an SSRC and index of what it protects for a bridged group
or an SDES leg, and no acknowledged change may be lost. Then times a restart with many legs stored.
"""

import argparse
import base64
import collections
import concurrent.futures
import http.client
import itertools
import multiprocessing
import os
import random
import socket
import struct
import threading
import time

from lib import mcptt
from lib.gateway import Gateway, Refused, check
from lib.mcptt import FarEnd, floor_message, rtp

SO_RCVBUFFORCE, SO_MEMINFO, DROPS = 33, 55, 8
SEND_SSRC = 3000000001
SETTINGS = f"""network.bind = "127.{random.randrange(1, 255)}.{random.randrange(255)}.1"
network.workers = 2
state.audit_file = "/dev/null"
limits.floor_messages_per_s = 0
limits.talker_packets_per_s = 0"""


def control_nonce(packet):
    """The key, and what may not come twice under it."""
    index, mki = struct.unpack("!II", packet[-8:])
    return mki, index


def bridged_nonce(packet):
    """The MKI; the SSRC, ROC and sequence number."""
    return packet[-12:-4], (packet[8:12], packet[-4:], packet[2:4])


def sdes_nonce(packet):
    """The legs share one key, and no run lasts until a sequence number wraps."""
    return "send", (packet[8:12], packet[2:4])


class Recorder:
    """Reads nonces in a process of its own, so that it keeps up."""

    def __init__(self, nonce_of):
        self.sink, self.done, self.results = mcptt.udp(), multiprocessing.Event(), multiprocessing.Queue()
        try:
            self.sink.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 256 << 20)
        except PermissionError:
            self.sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 256 << 20)
        self.address = mcptt.text_of(self.sink.getsockname())
        multiprocessing.Process(target=record, args=(self.sink, nonce_of, self.done, self.results), daemon=True).start()

    def finish(self):
        """The nonces under each key, the first packets that repeated one, and how many were missed."""
        self.done.set()
        return self.results.get(timeout=60)


def record(sink, nonce_of, done, results):
    seen, repeats = collections.defaultdict(set), []
    sink.settimeout(0.5)
    while True:
        try:
            packet = sink.recv(2048)
        except TimeoutError:
            if done.is_set():
                break
            continue
        key, nonce = nonce_of(packet)
        if packet[4:8] == struct.pack("!I", SEND_SSRC) and nonce_of is control_nonce:
            seen["send_ssrc"].add((key, nonce))
        if nonce in seen[key]:
            repeats.append(packet.hex())
        seen[key].add(nonce)
    missed = struct.unpack("9I", sink.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36))[DROPS]
    results.put((seen, repeats[:3], missed))


class Sink(FarEnd):
    """A far end whose packets all go to the recorder."""

    def __init__(self, key, sink, ssrc):
        self.key, self.media, self.floor, self.ssrc = key, sink, sink, ssrc

    def hop(self):
        # Half of them ask for one and the same SSRC, under which only the index keeps nonces apart.
        asked = {"send_ssrc": SEND_SSRC} if self.ssrc % 2 else {}
        return {**super().hop(), "media": f"127.0.0.2:{1000 + self.ssrc}", "ssrc": self.ssrc, **asked}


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


def set_up_bridges(gateway, bridged, sdes):
    """Calls on both workers, in which one user is re-encrypted under the same keys. Returns the
    plain consoles that talk."""
    ours, theirs = (gateway.key(name, mcptt.GMK).name for name in ("ours", "theirs"))
    keys = {direction: base64.b64encode(os.urandom(28)).decode() for direction in ("receive", "send")}
    consoles = [FarEnd() for _ in range(2)]
    for number, console in enumerate(consoles):
        legs = {
            "console": {"user": "sip:console@example.org", "clear": True, "peer": console.hop()},
            "bridged": {"receive_only": True, "media_key": theirs, "peer": {"media": bridged.address, "clear": True}},
            "sdes": {"receive_only": True, "sdes": {"suite": "AEAD_AES_128_GCM", **keys}, "peer": {"media": sdes.address}},
        }
        call = {"role": "controlling", "group": "sip:g@example.org", "floor_control": False, "media": {"mode": "verify", "keys": [ours]}, "legs": legs}
        console.local = gateway.request("PUT", f"/v1/calls/bridge{number}", call)["legs"]["console"]["peer"]["local"]
    return consoles


def talk(talkers, consoles, stop):
    for step, subtype in enumerate(itertools.cycle([mcptt.REQUEST, mcptt.RELEASE])):
        if stop.wait(0.002):
            return
        for talker in talkers:
            talker.send("floor", floor_message(subtype, 9999))
        # The same numbers again and again, which a gateway that kept them would repeat.
        consoles[step % 2].send("media", rtp(step // 2 % 1200, 9))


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
    (control, bridged, sdes), stop = map(Recorder, (control_nonce, bridged_nonce, sdes_nonce)), threading.Event()
    with Gateway(SETTINGS) as gateway, concurrent.futures.ThreadPoolExecutor(4) as writers:
        threading.Thread(target=talk, args=(set_up(gateway, control.sink), set_up_bridges(gateway, bridged, sdes), stop), daemon=True).start()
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
    stop.set()
    seen, repeats, missed = control.finish()
    dictated = seen.pop("send_ssrc", set())
    # Each start skips ahead, so the runs show as distant groups of indexes.
    runs = len({(key, index >> 16) for key, index in dictated})
    check("packets under send_ssrc came from most runs, none with an index below 2^24", (runs > kills, min(index & 0x7FFFFFFF for _, index in dictated) >= 1 << 24), (True, True))
    print(f"{kills} kills under load, {changes} acknowledged changes, {sum(map(len, seen.values()))} packets")
    check("the recorder saw all four keys and missed nothing", (len(seen), missed), (4, 0))
    check("no index came twice under one key", repeats, [])
    for name, recorder in (("bridged", bridged), ("SDES", sdes)):
        seen, repeats, missed = recorder.finish()
        nonces = set().union(*seen.values())
        streams = len({ssrc for ssrc, *_ in nonces})
        check(f"no {name} SSRC and index came twice, in {len(nonces)} packets of {streams} streams", repeats, [])
        check("they were under one key, from most runs, and none was missed", (len(seen), streams > kills, missed), (1, True, 0))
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
