#!/usr/bin/env python3
"""Measures what docs/cluster.md works its sizing from: the rate of changes, etcd's bytes for each
user, the cost of checkpoints, and the gaps of a takeover by the number of legs.

Three etcd members and two gateways run on loopback in a network namespace. Use a release binary.
Needs root. Debian packages: curl etcd-client etcd-server gcc iproute2 libsrtp2-dev
"""

import concurrent.futures
import itertools
import os
import re
import subprocess
import time

from lib import mcptt
from lib.cluster import Etcd, Network, Node, run, wait_for
from lib.gateway import BINARY, TOKEN, Gateway
from lib.libsrtp import Endpoint
from lib.peers import cpu_seconds
from lib.traffic import Air, Probe

LEGS_PER_CALL = 10
GROUPS_PER_TALKER = 20


def rate(action, items):
    start = time.monotonic()
    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        count = len(list(pool.map(action, items)))
    return count / (time.monotonic() - start)


def stored_bytes(etcd):
    time.sleep(3)
    etcd.compact()
    etcd.ctl("--command-timeout=60s", "defrag")
    return etcd.statuses()[0]["dbSize"]


def talk(air, user, gmk, source, local):
    """Sends just enough authentic voice for its call to count as busy. It has no floor, so nobody hears it."""
    voice, line, indexes = Endpoint(gmk.master(4, user)), mcptt.udp(*mcptt.address_of(source)), itertools.count()
    send = lambda: line.sendto(voice.protect(mcptt.rtp(next(indexes), 79)), mcptt.address_of(local))
    air.senders.append(lambda tick: tick % 50 or send())


def add_users(air, node, users):
    """Each has a CSK and a leg in a group of ten, whose GMK the gateway verifies."""
    put = lambda path, body: Gateway.request(node, "PUT", path, body)
    gmks = {first: mcptt.Key(f"gmk-{first}", mcptt.GMK) for first in users[::LEGS_PER_CALL]}
    key = lambda made: put(f"/v1/keys/{made.name}", made.document())
    hop = lambda n: {"media": f"127.1.{n >> 8}.{n & 255}:5000", "floor": f"127.1.{n >> 8}.{n & 255}:5002", "floor_key": f"csk-{n}"}

    def call(first):
        legs = {f"user-{n}": {"user": f"sip:user-{n}@example.org", "peer": hop(n)} for n in range(first, first + LEGS_PER_CALL)}
        media = {"mode": "verify", "keys": [gmks[first].name], "carry_roc": False}
        reply = put(f"/v1/calls/group-{first}", {"role": "controlling", "group": f"sip:{first}@example.org", "media": media, "legs": legs})
        if first % (LEGS_PER_CALL * GROUPS_PER_TALKER) == 0:
            talkers.append((reply["legs"][f"user-{first}"], gmks[first]))

    talkers = []
    rate(key, gmks.values())
    keys, calls = rate(lambda n: key(mcptt.Key(f"csk-{n}", mcptt.CSK)), users), rate(call, users[::LEGS_PER_CALL])
    for leg, gmk in talkers:
        talk(air, leg["user"], gmk, leg["peer"]["media"], leg["peer"]["local"]["media"])
    print(f"{len(users)} more users: {keys:.0f} keys/s, {calls:.0f} calls of {LEGS_PER_CALL} legs/s")


def move(probe, leaving, heir, legs, kill):
    """The probe's name sorts last, so it is the last of the busy calls to be resumed."""
    wait_for("the call to flow", probe.flows)
    time.sleep(4)
    start, seen = time.monotonic(), heir.log.stat().st_size
    leaving.kill() if kill else leaving.process.terminate()
    leaving.process.wait()
    taken = wait_for("the heir", lambda: re.search(rb"taken over calls=\d+ ms=(\d+) busy=(\d+) busy_ms=(\d+)", heir.log.read_bytes()[seen:]), 120)
    wait_for("the call to flow again", probe.flows)
    gap, (total, busy, busy_ms) = probe.gap(start) * 1000, map(int, taken.groups())
    leaving.start()
    print(f"{legs} legs, {'killed' if kill else 'drained'}: no voice for {gap:.0f} ms in the last of {busy} busy calls; the last idle call is back after {gap + total - busy_ms:.0f} ms", flush=True)


def checkpoints(etcd, node, calls, seconds):
    """Every call has a talker all the time, so the leg of each is written at every checkpoint."""
    load = [BINARY, "load", "--url", f"http://{node.address}", "--token", TOKEN, "--calls", str(calls), "--duration", str(seconds + 8)]
    with subprocess.Popen(load, stdout=subprocess.DEVNULL) as generator:
        wait_for("the calls", lambda: node.metrics()["mcx_calls"] >= calls)
        time.sleep(3)
        sample = lambda: (time.monotonic(), *(etcd_metric(name) for name in ("etcd_debugging_mvcc_put_total", "etcd_mvcc_db_total_size_in_use_in_bytes", "etcd_server_proposals_committed_total")), max(cpu_seconds(it.pid) for it in etcd.members.values()))
        before = sample()
        time.sleep(seconds)
        elapsed, rows, size, writes, cpu = (after - earlier for after, earlier in zip(sample(), before))
        generator.wait()
    print(f"{calls} talkers: {rows / elapsed:.0f} rows/s in {writes / elapsed:.1f} transactions/s, {size / rows:.0f} bytes of history and {cpu / rows * 1e6:.0f} µs of a member's CPU a row")


def etcd_metric(name):
    lines = run("curl", "--silent", "--noproxy", "*", "http://127.0.0.1:2379/metrics").splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"{name} "))


with Network() as network:
    etcd = Etcd(network, ["127.0.0.1", "127.0.0.2", "127.0.0.3"])
    (network.folder / "cluster.key").write_text(os.urandom(32).hex())
    nodes = [Node.on_loopback(network, name, 'cluster.key_file = "cluster.key"\nnetwork.workers = 1').start() for name in "ab"]
    checkpoints(etcd, nodes[0], 500, 10)
    empty, present = stored_bytes(etcd), 0
    air = Air(network, "127.0.0.1")
    probe = Probe(air, nodes[0], "voice", nodes[0].key("spk", mcptt.SPK))
    for total in (100, 1_000, 10_000):
        add_users(air, nodes[0], range(present, total))
        present = total
        if total == 10_000:
            print(f"{(stored_bytes(etcd) - empty) / total:.0f} bytes of database a user")
        move(probe, *nodes, total, kill=False)
        move(probe, *nodes[::-1], total, kill=True)
    for node in nodes:
        node.kill()
    for prefix in ("shards", "shared", "marks"):
        etcd.ctl("--command-timeout=60s", "del", "--prefix", f"/mcx-gateway/{prefix}/")
    print(f"{stored_bytes(etcd) / len(etcd.rows('indexes/')):.0f} bytes stay for each key that was ever sent under")
