"""Load that goes on while nodes fail: calls that measure, calls that flood, and changes."""

import base64
import collections
import contextlib
import functools
import http.client
import itertools
import os
import random
import select
import socket
import struct
import threading
import time

from . import mcptt
from .gateway import Refused
from .libsrtp import Endpoint, SdesEndpoint
from .mcptt import FarEnd, address_of, floor_message, rtp

SO_RCVBUFFORCE = 33


class Air:
    """Sends for every call and records every protected control packet that any node sends."""

    TICK = 0.005

    def __init__(self, network, host):
        self.host, self.readers, self.senders, self.stop = host, {}, [], threading.Event()
        self.seen, self.repeats = collections.defaultdict(set), []
        self.sink = self.listen(mcptt.udp(host), self.record)
        thread = threading.Thread(target=self.run, daemon=True)
        thread.start()
        network.callback(lambda: (self.stop.set(), thread.join()))

    def listen(self, opened, reader):
        opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
        opened.setblocking(False)
        self.readers[opened] = reader
        return opened

    def record(self, packet):
        """An index may come once under a key, which is stricter than once for each SSRC."""
        index, mki = struct.unpack("!II", packet[-8:])
        if index in self.seen[mki]:
            self.repeats.append(packet.hex())
        self.seen[mki].add(index)

    def run(self):
        ticks, due = itertools.count(), 0
        while not self.stop.is_set():
            if time.monotonic() >= due:
                due, tick = time.monotonic() + self.TICK, next(ticks)
                for send in list(self.senders):
                    # An address that no host has at the moment is unreachable.
                    with contextlib.suppress(OSError):
                        send(tick)
            for ready in select.select(list(self.readers), [], [], max(0, due - time.monotonic()))[0]:
                with contextlib.suppress(BlockingIOError):
                    while True:
                        self.readers[ready](ready.recv(2048))


class Probe:
    """A private call between two libsrtp endpoints. Its ROC is not carried, and soon passes 1."""

    def __init__(self, air, node, name, spk):
        pck, csk = node.key(f"{name}-pck", mcptt.PCK), node.key(f"{name}-csk", mcptt.CSK)
        self.air, self.name, self.ends = air, name, [FarEnd(csk, air.host), FarEnd(spk, air.host)]
        legs = {"alice": {"initiator": True, "peer": self.ends[0], "upstream": self.ends[1]}}
        self.node = node.call(name, legs, role="participating", media={"mode": "verify", "keys": [pck.name]}).get("node")
        self.voice, self.floors = Endpoint(pck.master(0)), [Endpoint(end.key.master(6)) for end in self.ends]
        self.indexes, self.ssrc = itertools.count(65500), random.getrandbits(31)
        self.heard, self.floor_heard, self.refused = [], [0, 0], []
        air.listen(self.ends[1].media, self.hear_voice)
        for side, end in enumerate(self.ends):
            air.listen(end.floor, lambda packet, side=side: self.hear_floor(side, packet))
        air.senders.append(self.send)

    def send(self, tick):
        self.ends[0].send("media", self.voice.protect(rtp(next(self.indexes), 77)))
        if tick % 5 < 2:
            side = tick % 5
            message = floor_message([mcptt.REQUEST, mcptt.GRANTED][side], self.ssrc + side)
            self.ends[side].send("floor", self.floors[side].protect(message))

    def hear_voice(self, packet):
        if self.opens(self.voice, packet):
            self.heard.append(time.monotonic())

    def hear_floor(self, side, packet):
        self.air.record(packet)
        if self.opens(self.floors[side], packet):
            self.floor_heard[side] = time.monotonic()

    def opens(self, endpoint, packet):
        try:
            return endpoint.unprotect(packet)
        except ValueError as error:
            self.refused.append(str(error))

    def flows(self):
        """Whether voice and both directions of floor control have come through just now."""
        return self.heard and min(self.heard[-1], *self.floor_heard) > time.monotonic() - 0.1

    def gap(self, since):
        """The longest silence since then."""
        times = [since, *(at for at in self.heard if at > since), time.monotonic()]
        return max(later - earlier for earlier, later in itertools.pairwise(times))


class Patch:
    """A talker whose voice the gateway protects anew, for a bridged group and for a console."""

    SUITE, TALKER = "AEAD_AES_128_GCM", "sip:talker@example.org"

    def __init__(self, air, node, name):
        home, away = (node.key(f"{name}-{side}", mcptt.GMK) for side in ("home", "away"))
        self.talker, bridged, console = (FarEnd(host=air.host) for _ in range(3))
        ours, theirs = os.urandom(28), os.urandom(28)
        sdes = {field: f"inline:{base64.b64encode(key).decode()}" for field, key in (("send", ours), ("receive", theirs))}
        legs = {
            "talker": {"user": self.TALKER, "peer": self.talker.hop()},
            "bridged": {"receive_only": True, "media_key": away.name, "peer": bridged.hop()},
            "console": {"receive_only": True, "sdes": {"suite": self.SUITE, **sdes}, "peer": {"media": console.hop()["media"]}},
        }
        media = {"mode": "verify", "keys": [home.name], "carry_roc": False}
        reply = node.request("PUT", f"/v1/calls/{name}", {"role": "controlling", "group": "sip:g@example.org", "floor_control": False, "media": media, "legs": legs})
        self.addresses, self.voice = {reply["legs"]["talker"]["peer"]["local"]["media"]}, Endpoint(home.master(4, self.TALKER))
        self.heard, self.faults = collections.defaultdict(dict), []
        for listener, end, endpoint in (("bridged", bridged, Endpoint(away.master(4, self.TALKER))), ("console", console, SdesEndpoint(self.SUITE, ours, theirs))):
            air.listen(end.media, functools.partial(self.hear, listener, endpoint))
        self.indexes = itertools.count()
        air.senders.append(self.send)

    def send(self, tick):
        if tick % 4 == 0:
            packet = self.voice.protect(rtp(next(self.indexes), 78))
            for address in list(self.addresses):
                self.talker.media.sendto(packet, address_of(address))

    def hear(self, listener, endpoint, packet):
        """libsrtp refuses an index that it has seen with the SSRC, so a repeated nonce is a fault."""
        try:
            self.heard[listener][endpoint.unprotect(packet)[8:12]] = time.monotonic()
        except ValueError as error:
            self.faults.append(f"{listener}: {error}")

    def streams(self, seconds=0.2):
        """How many SSRCs each listener has heard in that time."""
        since = time.monotonic() - seconds
        return [sum(at > since for at in list(self.heard[listener].values())) for listener in ("bridged", "console")]


class Flood:
    """A group whose floor is taken and released without pause, by unicast and on a bearer."""

    def __init__(self, air, node, name, keys, bearer):
        self.name, self.talker, sink = name, FarEnd(host=air.host), mcptt.text_of(air.sink.getsockname())
        hop = lambda n: {"media": f"{air.host}:{2000 + n}", "floor": sink, "floor_key": keys[n % len(keys)].name, "ssrc": n + 1}
        legs = {"talker": {"peer": self.talker.hop()}, **{str(n): {"peer": hop(n)} for n in range(6)}}
        mbms = {"bearer": bearer, "floor_key": "mkfc"}
        reply = node.request("PUT", f"/v1/calls/{name}", {"role": "controlling", "group": "sip:g@example.org", "mbms": mbms, "legs": legs})
        self.node, self.addresses = reply["node"], {reply["legs"]["talker"]["peer"]["local"]["floor"]}
        air.senders.append(self.send)

    def send(self, tick):
        """To every address that the call has had, so that two nodes which both claim it both send."""
        for address in list(self.addresses) * (tick % 4 == 0):
            self.talker.floor.sendto(floor_message([mcptt.REQUEST, mcptt.RELEASE][tick // 4 % 2], 9999), address_of(address))


class Changes:
    """Puts and deletes keys and calls through any node, and remembers what each may now be."""

    def __init__(self, network, nodes, host):
        self.nodes, self.host, self.stop = nodes, host, threading.Event()
        self.allowed, self.acknowledged, self.wrong = {}, 0, []
        self.threads = [threading.Thread(target=self.run, daemon=True) for _ in range(2)]
        for thread in self.threads:
            thread.start()
        network.callback(self.stop.set)

    def run(self):
        fresh = lambda: f"/v1/{random.choice(['keys', 'calls'])}/{os.urandom(6).hex()}"
        paths = [fresh() for _ in range(6)]
        while not self.stop.wait(0.04):
            path = random.choice(paths)
            (before,) = self.allowed.setdefault(path, {None})
            mark = None if before and random.random() < 0.4 else 0x20000000 | random.getrandbits(28)
            leg = {"audio_ssrc": mark, "peer": {"media": f"{self.host}:9", "clear": True}}
            body = mark and ({"role": "controlling", "legs": {"a": leg}} if "calls" in path else {"id": f"{mark:x}", "key": "11" * 16, "rand": "22" * 16})
            try:
                random.choice(self.nodes).request("PUT" if mark else "DELETE", path, body)
                self.allowed[path] = {mark}
                self.acknowledged += 1
            except ConnectionRefusedError:
                continue
            except (OSError, http.client.HTTPException, Refused) as error:
                self.wrong += [f"{path}: {error}"] * (getattr(error, "status", 503) != 503)
                self.allowed[path] = {before, mark}
            # What is in doubt is left alone, and so is some of the rest, to be looked at in the end.
            if len(self.allowed[path]) > 1 or random.random() < 0.2:
                paths[paths.index(path)] = fresh()

    def finish(self):
        self.stop.set()
        for thread in self.threads:
            thread.join()

    def faults(self, node):
        """What is lost, or has come back."""
        marks = {f"/v1/keys/{key['name']}": int(key["id"], 16) for key in listed(node, "keys")}
        marks |= {f"/v1/calls/{call['name']}": call["legs"].get("a", {}).get("audio_ssrc") for call in listed(node, "calls")}
        return self.wrong + [(path, allowed, marks.get(path)) for path, allowed in self.allowed.items() if marks.get(path) not in allowed]


def listed(node, kind, limit=50):
    after = ""
    while after is not None:
        page = node.request("GET", f"/v1/{kind}?limit={limit}&after={after}")
        if "missing_nodes" in page:
            raise SystemExit(f"FAILED: the list lacks {page['missing_nodes']}")
        yield from page["items"]
        after = page["next"]
