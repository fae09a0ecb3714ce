#!/usr/bin/env python3
"""Runs gateways on Debian's etcd, and breaks one thing after another while calls go on.

`failures` has three etcd members with TLS and users, a pair of gateways that share an address
through keepalived, and a third with its own, each in a network namespace. `loopback` has the least
configuration, very large calls and the migration. `corners` has races, calls that an heir cannot run,
and a full etcd. `setup` has an etcd that is set up otherwise than a node expects.
`restore` puts etcd back to a snapshot, and `rewind` to one from before a call moved.
Gaps are reported; only gross ones fail. Each run has namespaces of its own, so several can go side by side.

Needs root. Debian packages: curl etcd-client etcd-server gcc iproute2 keepalived libsrtp2-dev
nftables openssl
"""

import argparse
import base64
import concurrent.futures
import contextlib
import http.client
import json
import os
import signal
import threading
import time

from lib import mcptt
from lib.cluster import ETCD_FOLDER, FLOATING, HUB, Etcd, Network, Node, Relay, etcd_program, overtaken, run, wait_for
from lib.gateway import Refused, check
from lib.libsrtp import Endpoint
from lib.mcptt import FarEnd, floor_message
from lib.namespaces import returning_home
from lib.traffic import Air, Changes, Flood, Patch, Probe, listed

MEMBERS = ["192.0.2.101", "192.0.2.102", "192.0.2.103"]
HOSTS = {"a": "192.0.2.11", "b": "192.0.2.12", "c": "192.0.2.13"}
EMPTY_CALL = {"role": "controlling"}
QUOTA = 48 << 20
ROAMING_SSRC = 5
PORTS = 'network.ports = "30000-30399"\nnetwork.workers = 1\n'
SLICES = PORTS + 'cluster.prefix = "/mcx-gateway/slices/"\n'


def report(what, seconds, bound):
    print(f"{what}: {seconds * 1000:.0f} ms", flush=True)
    if seconds > bound:
        raise SystemExit(f"FAILED: {what} is over {bound} s")


def states(node):
    return {it["name"]: it["state"] for it in node.request("GET", "/v1/nodes")["items"]}


def holder(node, call):
    return node.request("GET", f"/v1/calls/{call}")["node"]


def await_holder(node, call):
    wait_for(f"{node.name} to have {call}", lambda: holder(node, call) == node.name, 90)


def await_writable(*nodes):
    for node in nodes:
        wait_for(f"{node.name} to take changes", lambda: node.key("scratch", mcptt.CSK))


def subscribe(node):
    """A list that fills with the node's events."""
    events, response = [], node.send("GET", "/v1/events").getresponse()

    def read():
        with contextlib.suppress(OSError, http.client.HTTPException):
            for line in response:
                events.extend([json.loads(line[5:])] if line.startswith(b"data:") else [])

    threading.Thread(target=read, daemon=True).start()
    return events


@contextlib.contextmanager
def gap(what, probe, bound):
    wait_for("the call to flow", probe.flows)
    start = time.monotonic()
    yield
    time.sleep(0.3)
    wait_for(f"the call to flow after: {what}", probe.flows)
    time.sleep(0.3)
    report(f"longest gap in voice, {what}", probe.gap(start), bound)


class Contest:
    """Alice has the floor, and Bob is queued."""

    def __init__(self, air, node):
        self.ends = [FarEnd(node.key(f"contest-{name}", mcptt.CSK), HUB) for name in "ab"]
        self.sessions, self.granted = [Endpoint(end.key.master(6)) for end in self.ends], []
        legs = {name: {"queueing": True, "peer": end} for name, end in zip(("alice", "bob"), self.ends)}
        node.call("contest", legs, role="controlling", group="sip:g@example.org", floor={"t1_ms": 60000})
        for side, end in enumerate(self.ends):
            air.listen(end.floor, lambda packet, side=side: (air.record(packet), self.hear(side, packet)))
            end.send("floor", self.sessions[side].protect(floor_message(mcptt.REQUEST, 10 + side)))
            wait_for("the floor request", lambda: node.request("GET", "/v1/calls/contest/floor")[["talkers", "queue"][side]])

    def hear(self, side, packet):
        with contextlib.suppress(ValueError):
            self.granted += [side] * (self.sessions[side].unprotect(packet)[0] & 15 == mcptt.GRANTED)


def act_as_one(etcd, air, a, c):
    """Returns the probes and floods of both nodes."""
    spk, csk, mkfc, _ = map(a.key, ["spk", "csk", "mkfc", "mscck"], [mcptt.SPK, mcptt.CSK, mcptt.MKFC, mcptt.MSCCK])
    for number, name in enumerate(["north", "south"]):
        bearer = {"tmgi": f"00000{number}", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": [f"239.1.{number}.2:5002"]}
        c.request("PUT", f"/v1/bearers/{name}", {**bearer, "mb2u": mcptt.text_of(air.sink.getsockname())})
    probes = [Probe(air, node, f"probe-{node.name}", spk) for node in (a, c)]
    floods = [Flood(air, node, f"flood-{node.name}", [spk, csk], bearer) for node, bearer in ((a, "north"), (c, "south"))]
    check("a key put on one node serves calls on both", [it.node for it in probes + floods], ["a", "c"] * 2)
    stored = b"".join(etcd.rows().values())
    check("etcd holds no key in the clear", [key.name for key in (spk, csk, mkfc) if key.key.hex().encode() in stored or key.key in stored], [])
    check("any node lists every call", [(it["name"], it["node"]) for it in listed(c, "calls", 1)], [(f"{kind}-{n}", n) for kind in ("flood", "probe") for n in "ac"])
    check("and shows it on its status page", len(a.request("GET", "/v1/overview")["calls"]), 4)
    check("a request goes on to the call's node", list(c.request("GET", "/v1/calls/probe-a/status")["legs"]), ["alice"])
    check("so does one for its hops", [hop["leg"] for hop in c.request("GET", "/v1/calls/probe-a/hops?search=alice")["items"]], ["alice"] * 2)
    check("a key in use on another node cannot be deleted", c.status("DELETE", "/v1/keys/probe-a-csk"), 409)
    check("nor can a bearer", c.status("DELETE", "/v1/bearers/north"), 409)

    on_north = {**EMPTY_CALL, "group": "sip:h@example.org", "mbms": {"bearer": "north", "floor_key": "mkfc"}}
    check("a new call goes to the node that sends on its bearer", c.request("PUT", "/v1/calls/north", on_north)["node"], "a")
    c.request("PUT", "/v1/calls/late", EMPTY_CALL)
    check("a call on another node cannot join that bearer", c.status("PUT", "/v1/calls/late", on_north), 409)
    # No socket of the test can be given these ports, and take the call's Floor Idle for its own.
    nowhere = lambda n: {"media": f"{HUB}:{3000 + n}", "floor": f"{HUB}:{3100 + n}", "clear": True}
    a.request("PUT", "/v1/calls/heavy", {**EMPTY_CALL, "legs": {str(n): {"peer": nowhere(n)} for n in range(8)}})
    wait_for("the load to be known", lambda: [it["legs"] for it in c.request("GET", "/v1/nodes")["items"]] == [16, 8])
    check("a call can ask for the least loaded node", a.request("PUT", "/v1/calls/light?place=least_loaded", EMPTY_CALL)["node"], "c")

    doomed = Probe(air, c, "doomed", spk)
    wait_for("the call to flow", doomed.flows)
    a.request("PUT", "/v1/keys/doomed-csk", {**doomed.ends[0].key.document(), "revoked": True})
    start = time.monotonic()
    time.sleep(1.2)
    report("from a revocation on one node to the last use on another", max(0, max(doomed.floor_heard) - start), 1)
    air.senders.remove(doomed.send)
    return probes, floods


def refuse_a_replay_from_another_node(etcd, first, second):
    key, server = first.key("roamer", mcptt.CSK), FarEnd(host=HUB)
    handset, session = FarEnd(key, HUB), Endpoint(key.master(6))
    old, new = (session.protect(floor_message(subtype, ROAMING_SSRC)) for subtype in (mcptt.REQUEST, mcptt.RELEASE))
    heard = []
    for node, packets in ((first, [old]), (second, [old, new])):
        node.call("roaming", {"a": {"peer": handset, "upstream": server}}, role="participating")
        for packet in packets:
            handset.send("floor", packet)
        heard.append(server.floor.recv(2048)[0] & 15)
        node.request("DELETE", "/v1/calls/roaming")
        wait_for("the replay mark", lambda: any(ssrc == ROAMING_SSRC for row in etcd.rows("marks/").values() for ssrc, _ in json.loads(row)["streams"]))
    check("a message from a call on one node is refused in the next call on another", heard, [mcptt.REQUEST, mcptt.RELEASE])


def failures(network):
    network.make_secrets([*MEMBERS, *HOSTS.values()])
    etcd, air = Etcd(network, MEMBERS, secure=True), Air(network, HUB)
    a, b, c = nodes = [Node.on_host(network, name, address, floating=name != "c") for name, address in HOSTS.items()]
    a.start(), c.start()
    (pair, single), floods = act_as_one(etcd, air, a, c)
    wait_for("keepalived to give a the floating address", pair.flows)
    refuse_a_replay_from_another_node(etcd, a, c)
    contest, patches = Contest(air, a), [Patch(air, node, f"patch-{node.name}") for node in (a, c)]
    b.start()
    check("a node started late is the standby", states(b), {"a": "active", "b": "standby", "c": "active"})
    changes = Changes(network, nodes, HUB)
    before = {call["name"]: call["legs"] for call in listed(b, "calls") if call["name"] in ("probe-a", "flood-a", "contest", "heavy")}
    wait_for("the queue's checkpoint", lambda: any(json.loads(row)["queue"] for key, row in etcd.rows("shards/").items() if key.endswith("/call_checkpoints/contest")))
    # keepalived wants to have seen the standby healthy.
    time.sleep(1.5)

    with gap("gateway killed", pair, 15):
        a.kill()
        await_holder(b, "probe-a")
    check("the standby has the same ports and SSRCs", {name: b.request("GET", f"/v1/calls/{name}")["legs"] for name in before}, before)
    wait_for("the queued request to be granted", lambda: contest.granted[-1] == 1)
    check("the floor goes from the silent talker to the one who was queued", sorted(set(contest.granted)), [0, 1])
    wait_for("the patch", lambda: patches[0].streams() == [1, 1])
    check("a bridged group and a console hear the talker again, under a new SSRC", patches[0].streams(900), [2, 2])
    c.request("DELETE", "/v1/calls/heavy")
    a.start()
    check("the killed node comes back as the standby", (states(a)["a"], a.metrics()["mcx_calls"]), ("standby", 0))

    with gap("active node cut off from etcd", pair, 15):
        # The reset keeps etcd from delivering, later on, what the watch has missed.
        b.block("reject with tcp reset")
        await_holder(a, "probe-a")
    start = time.monotonic()
    check("the cut-off node refuses changes, and answers reads", [b.status("PUT", "/v1/calls/x", EMPTY_CALL), b.status("GET", "/readyz"), b.status("GET", "/healthz"), b.status("GET", "/v1/keys/spk")], [503, 503, 200, 200])
    report("those four answers", time.monotonic() - start, 5)
    check("and says that it is degraded", b.request("GET", "/healthz"), "degraded: this node is out of contact with etcd\n")
    missed = a.key("missed", mcptt.CSK)
    a.request("DELETE", "/v1/keys/roamer")
    etcd.compact()
    b.unblock()
    await_writable(b)
    check("back in contact, it gives up its calls", (states(b)["b"], b.metrics()["mcx_calls"]), ("standby", 0))
    check("and learns what was compacted away", (b.request("GET", "/v1/keys/missed")["id"], b.status("GET", "/v1/keys/roamer")), (f"{missed.id:08x}", 404))
    wait_for("b to log the compaction", lambda: "compacted" in b.log.read_text())

    events, sent = subscribe(a), lambda node: node.metrics()['mcx_packets_sent_total{stream="floor"}']
    c.block()
    moved = lambda name: wait_for("the event", lambda: [it["legs"] for it in events if (it["type"], it.get("call")) == ("call.moved", name)])[0]
    floods[1].addresses.add(moved("flood-c")["talker"]["peer"]["floor"])
    patches[1].addresses.add(moved("patch-c")["talker"]["peer"]["media"])
    counts = sent(a), sent(c)
    time.sleep(1)
    check("two nodes send for one call", (sent(a) > counts[0], sent(c) > counts[1], wait_for("it", single.flows)), (True,) * 3)
    wait_for("both to protect one talker's voice, each under its own SSRC", lambda: patches[1].streams() == [2, 2])
    for end, side in zip(single.ends, ("peer", "upstream")):
        end.local = moved("probe-c")["alice"][side]
    c.unblock()
    wait_for("c to give up its calls", lambda: holder(c, "probe-c") == "a" and patches[1].streams() == [1, 1])
    check("an adopted call flows at the addresses that the event gave", (single.ends[0].local["media"].split(":")[0], wait_for("it", single.flows)), (FLOATING, True))

    with gap("etcd's leader killed", pair, 5):
        leader = etcd.leader()
        etcd.members[leader].kill()
        start = time.monotonic()
        await_writable(*nodes)
        report("until every node takes changes again", time.monotonic() - start, 30)
    etcd.start(leader)
    wait_for("the member", etcd.statuses)

    with gap("all of etcd stopped for 5 s", pair, 5):
        for member in etcd.members.values():
            member.send_signal(signal.SIGSTOP)
        time.sleep(5)
        check("floor control flows without etcd, and changes are refused", (wait_for("it", pair.flows, 2), a.status("PUT", "/v1/calls/x", EMPTY_CALL)), (True, 503))
        for member in etcd.members.values():
            member.send_signal(signal.SIGCONT)
        await_writable(*nodes)

    with gap("all of etcd restarted, which ends every login", pair, 5):
        etcd.restart()
        await_writable(*nodes)
    wait_for("every node to be sound", lambda: all(node.request("GET", "/healthz") == "ok\n" for node in nodes))

    for _ in range(2):
        leaving, heir = (a, b) if holder(c, "probe-a") == "a" else (b, a)
        # keepalived wants to have seen the heir healthy.
        wait_for("the standby", lambda: states(c).get(heir.name) == "standby")
        time.sleep(1.5)
        with gap(f"{leaving.name} drained with {leaving.metrics()['mcx_calls']:.0f} calls", pair, 5):
            check("a drained node exits by itself", leaving.drain(), 0)
            await_holder(heir, "probe-a")
        leaving.start()

    check("no node took any of this for a restored etcd", [node.name for node in nodes if "lost writes" in node.log.read_text()], [])
    changes.finish()
    check(f"none of {changes.acknowledged} acknowledged changes is lost or undone", (changes.faults(c), changes.acknowledged > 50), ([], True))
    for node in nodes:
        node.kill()
    for node in (b, a, c):
        node.start()
    wait_for("the calls", lambda: pair.flows() and single.flows() and "missing_nodes" not in c.request("GET", "/v1/calls"))
    check("nor after every node was killed", changes.faults(a), [])
    check("the call deleted after a failover stays gone", ([node.status("GET", "/v1/calls/heavy") for node in nodes], [key for key in etcd.rows() if "/heavy" in key]), ([404] * 3, []))
    check("libsrtp accepted every packet of the call that moved", pair.refused[:3], [])
    wait_for("the patches", lambda: [patch.streams() for patch in patches] == [[1, 1]] * 2)
    check("and every packet that was protected anew", [patch.faults[:3] for patch in patches], [[], []])
    count = sum(map(len, air.seen.values()))
    check(f"no index came twice under one key, in {count} packets", (air.repeats[:3], count > 5000), ([], True))


def large_call(legs, host):
    hop = lambda n: {"media": f"127.0.0.2:{1000 + n}", "floor": f"127.0.0.{host}:{1000 + n}", "floor_key": "spk"}
    return {**EMPTY_CALL, "legs": {str(n): {"user": f"sip:{n}@example.org", "peer": hop(n)} for n in range(legs)}}


def kill_when_stored(node, ending, *request):
    """Kills a node as soon as it has staged a row whose key has this ending."""
    span = {field: base64.b64encode(text).decode() for field, text in (("key", b"/mcx-gateway/shards/"), ("range_end", b"/mcx-gateway/shards0"))}
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1:2379", timeout=60)) as watch:
        watch.request("POST", "/v3/watch", json.dumps({"create_request": span}))
        with contextlib.closing(node.send(*request)):
            for line in watch.getresponse():
                keys = (base64.b64decode(event["kv"]["key"]) for event in json.loads(line)["result"].get("events", []))
                if any(key.endswith(ending) for key in keys):
                    return node.kill()


def lose_outcomes(network, etcd, other):
    """A change that etcd has taken and not confirmed, or that reaches it after it was given up."""
    relay = Relay(network)
    node = Node.on_loopback(network, "unsure", "cluster.timeout_ms = 2000", relay.url).start()
    leg = lambda ssrc: {"audio_ssrc": ssrc, "peer": {"media": "127.0.0.2:9", "clear": True}}
    stored = lambda ending: [key for key in etcd.rows() if key.endswith(ending)]

    def in_doubt(row, is_late, *request):
        await_writable(node)
        relay.catch(row)
        with contextlib.closing(node.send(*request)) as connection:
            deliver = wait_for("the request", lambda: relay.deliver)
            is_late or deliver()
            status = connection.getresponse().status
        await_writable(node)
        is_late and deliver()
        return status

    owner = "/mcx-gateway/shared/owners/"
    for is_late in (False, True):
        status = in_doubt(f"{owner}ghost", is_late, "PUT", "/v1/calls/ghost", {**EMPTY_CALL, "legs": {"ghost": leg(1)}})
        check(f"a new call whose write is {'late' if is_late else 'unconfirmed'} is refused and leaves nothing", (status, stored("/ghost"), other.status("GET", "/v1/calls/ghost")), (503, [], 404))
    for name in ("ended", "kept"):
        node.request("PUT", f"/v1/calls/{name}", {**EMPTY_CALL, "legs": {"a": leg(1)}})
    status = in_doubt(f"{owner}ended", False, "DELETE", "/v1/calls/ended")
    check("an unconfirmed deletion is not undone", (status, node.status("GET", "/v1/calls/ended"), stored("/ended")), (503, 404, []))
    relay.catch(*stored("legs/kept/a"))
    with contextlib.closing(node.send("PUT", "/v1/calls/kept/legs/a", leg(2))) as connection:
        wait_for("the request", lambda: relay.deliver)()
        relay.bar("/mcx-gateway/shared/holdings/unsure")
        statuses = connection.getresponse().status, node.status("PUT", "/v1/calls/kept/legs/a", leg(1))
    check("while etcd holds an unconfirmed change, a PUT of the state before it is refused", statuses, (503, 503))
    relay.bar(None)
    status = in_doubt(*stored("legs/kept/a"), False, "PUT", "/v1/calls/kept/legs/a", leg(2))
    node.process.send_signal(signal.SIGINT)
    node.process.wait(30)
    check("an unconfirmed change is taken back in etcd too", (status, wait_for("the heir", lambda: other.request("GET", "/v1/calls/kept/legs/a"))["audio_ssrc"]), (503, 1))


def declare_twice(network):
    key = mcptt.Key("declared", mcptt.CSK)
    text = "".join(f'keys.declared.{field} = "{value}"\n' for field, value in key.document().items()) + 'calls.declared.role = "controlling"'
    first = Node.on_loopback(network, "first", text).start()
    first.request("PUT", "/v1/keys/declared", {**key.document(), "revoked": True})
    second = Node.on_loopback(network, "second", text).start()
    check("a new node with the same file undoes no revocation and copies no call", (second.request("GET", "/v1/keys/declared")["state"], holder(second, "declared")), ("revoked", "first"))
    first.kill(), second.kill()


def loopback(network):
    etcd, air = Etcd(network, ["127.0.0.1"]), Air(network, "127.0.0.1")
    old = Node.on_loopback(network, "x", etcd=None).start()
    probe = Probe(air, old, "probe", old.key("spk", mcptt.SPK))
    wait_for("the call to flow", probe.flows)
    x, y = Node.on_loopback(network, "x"), Node.on_loopback(network, "y").start()
    check("a store in use cannot be migrated", "locked" in x.command("migrate").stderr, True)
    old.kill()
    check("a stopped one can, once", [x.command("migrate").returncode for _ in range(2)], [0, 1])
    x.start()
    check("its call goes on, with indexes that libsrtp accepts", (wait_for("it", probe.flows), holder(y, "probe"), probe.refused), (True, "x", []))
    check("a cluster without a key warns", "unencrypted" in x.log.read_text(), True)
    (network.folder / "other.key").write_text("ab" * 32)
    sealed = Node.on_loopback(network, "z", 'cluster.key_file = "other.key"').command("run")
    check("and admits no node that has one", (sealed.returncode, "without cluster.key_file" in sealed.stderr), (1, True))

    outcomes = []
    racers = [threading.Thread(target=lambda node=node, n=n: outcomes.append((n, node.request("PUT", f"/v1/calls/race{n}", EMPTY_CALL)["node"]))) for n in range(5) for node in (x, y)]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, racers))
    check("two nodes that create one call at once agree on its node", (len(outcomes), len(set(outcomes))), (10, 5))

    with gap("drained to a node on the same host", probe, 5):
        x.request("POST", "/v1/drain")
        x.process.wait(30)
    x.start()
    air.senders.clear()
    lose_outcomes(network, etcd, y)

    floors = lambda node: {leg["peer"]["floor"].split(":")[0] for leg in node.request("GET", "/v1/calls/large")["legs"].values()}
    start = time.monotonic()
    try:
        large = y.request("PUT", "/v1/calls/large", large_call(10_000, 3))
    except Refused as refusal:
        # The API stops waiting after 30 s, which a debug build can take. The change goes on.
        if "did not answer in time" not in str(refusal):
            raise
        large = wait_for("the large call", lambda: y.request("GET", "/v1/calls/large"))
    check("a call of 10,000 legs is stored", len(large["legs"]), 10_000)
    report("putting it", time.monotonic() - start, 60)
    y.request("DELETE", "/v1/calls/large")
    check("and deleted", [key for key in etcd.rows("shards/") if "large" in key or "staged" in key][:3], [])
    y.request("PUT", "/v1/calls/large", large_call(2_500, 3))
    for dying, heir, host, ending, allowed in ((y, x, 4, "staged/00000000", (3, 4)), (x, y, 5, "staged/committed", (5,))):
        kill_when_stored(dying, ending.encode(), "PUT", "/v1/calls/large", large_call(2_500, host))
        await_holder(heir, "large")
        check(f"a large change is whole or absent if its node dies at {ending}", floors(heir) in [{f"127.0.0.{it}"} for it in allowed], True)
        dying.start()
    check("no index came twice under one key", (air.repeats[:3], len(air.seen)), ([], 2))
    declare_twice(network)


def leg_under(key):
    return {**EMPTY_CALL, "legs": {"a": {"peer": {"media": "127.0.0.2:9", "floor_key": key}}}}


def race(network, etcd):
    relays = Relay(network), Relay(network)
    patient = "cluster.timeout_ms = 10000\n"
    p, q = (Node.on_loopback(network, name, patient + more, relay.url).start() for name, more, relay in zip("pq", ("cluster.lease_s = 30", ""), relays))
    delete, take_up = lambda: p.status("DELETE", "/v1/keys/raced"), lambda: q.status("PUT", "/v1/calls/raced", leg_under("raced"))
    p.key("raced", mcptt.CSK)
    statuses = overtaken(relays[0], "keys/raced", delete, take_up)
    check("a key that is taken up as it is deleted stays, and so does the leg", (statuses, list(p.request("GET", "/v1/calls/raced")["legs"])), ((409, 200), ["a"]))
    p.request("DELETE", "/v1/calls/raced")
    statuses = overtaken(relays[1], "owners/raced", take_up, delete)
    check("a call whose key is deleted first is refused", (statuses, p.status("GET", "/v1/calls/raced")), ((422, 200), 404))

    def last_write():
        p.key("last", mcptt.CSK)
        return p.request("PUT", "/v1/calls/last", leg_under("last"))["node"]

    # Its lease is gone and it cannot register again, but it is not fenced until the heir has written.
    relays[0].catch("/mcx-gateway/shared/nodes/p")
    _, acknowledged_by = overtaken(relays[1], "holdings/p", lambda: etcd.revoke_lease_of(p), last_write)
    await_holder(q, "last")
    check("a call made between the end of a lease and the takeover is kept", (acknowledged_by, list(q.request("GET", "/v1/calls/last")["legs"])), ("p", ["a"]))
    p.kill()

    q.process.send_signal(signal.SIGSTOP)
    twin = Node.on_loopback(network, "twin")
    twin.config.write_text(twin.config.read_text().replace('node = "twin"', 'node = "q"'))
    twin.start()
    q.process.send_signal(signal.SIGCONT)
    wait_for("q to give up its call", lambda: q.metrics()["mcx_calls"] == 0)
    check("a node whose name another host has taken gives up its calls", twin.metrics()["mcx_calls"], 1)
    q.kill(), twin.kill()


def prefer_an_able_heir(network):
    binds = {"leaving": ["127.0.0.1", "::1"], "idle": ["127.0.0.4"], "able": ["127.0.0.5", "::1"]}
    settings = lambda bind: f'cluster.prefix = "/mcx-gateway/families/"\nnetwork.bind = {json.dumps(bind)}\n'
    leaving, idle, able = (Node.on_loopback(network, name, settings(bind)).start() for name, bind in binds.items())
    for node, name, media in ((leaving, "six", "[::1]:9"), (able, "four", "127.0.0.2:9")):
        node.request("PUT", f"/v1/calls/{name}", {**EMPTY_CALL, "legs": {"a": {"peer": {"media": media, "clear": True}}}})
    leaving.drain()
    wait_for("the IPv6 call to move or end", lambda: able.metrics()["mcx_calls"] == 2 or able.status("GET", "/v1/calls/six") == 404)
    check("a node with IPv6 inherits before an idler one without", able.metrics()["mcx_calls"], 2)
    idle.kill(), able.kill()


def fail_in_handover(network: Network) -> None:
    relay, air = Relay(network), Air(network, "127.0.0.1")
    settings = 'cluster.prefix = "/mcx-gateway/handover/"\ncluster.timeout_ms = 10000\n'
    node, heir = Node.on_loopback(network, "giver", settings, relay.url).start(), Node.on_loopback(network, "taker", settings).start()
    probe = Probe(air, node, "probe", node.key("spk", mcptt.SPK))
    with gap("etcd failed in a handover", probe, 5):
        # The node writes its sentinel when it offers its calls, and when it recovers.
        relay.bar_puts("/mcx-gateway/handover/local/giver/witness")
        node.request("POST", "/v1/drain")
        wait_for("the handover to fail", lambda: "the calls go on here" in node.log.read_text())
    check("the calls go on where they were", (node.metrics()["mcx_calls"], heir.metrics()["mcx_calls"]), (1, 0))
    relay.bar(None)
    await_holder(heir, "probe")
    check("and move when etcd is back", (node.process.wait(30), wait_for("it", probe.flows), probe.refused[:3], air.repeats[:3]), (0, True, [], []))
    air.senders.clear()
    heir.kill()


def adopt_in_slices(network, etcd, air):
    """The first node also has more IPv6 calls than one transaction can delete, and its heir no IPv6."""
    bind = 'network.bind = ["127.0.0.1", "::1"]\n'
    six = "".join(f'calls.v6-{n} = {{ role = "controlling", legs.a.peer = {{ media = "[::1]:{1000 + n}", clear = true }} }}\n' for n in range(2100))
    Node.on_loopback(network, "first", PORTS + bind + six, etcd=None).start().kill()
    node, heir = Node.on_loopback(network, "first", SLICES + bind + six), Node.on_loopback(network, "heir", SLICES)
    node.command("migrate").check_returncode()
    node.start(), heir.start()
    put = lambda name, legs, **fields: node.request("PUT", f"/v1/calls/{name}", {**EMPTY_CALL, "legs": legs, **fields})
    clear = lambda count, **fields: {str(n): {"peer": {"media": f"127.0.0.2:{1000 + n}", "clear": True, **fields}} for n in range(count)}
    # With a quarter of the ports in use, hops behind NAT share theirs.
    put("x-crowd", clear(100, exclusive=True))
    roamer = lambda csk: {"a": {"receive_only": True, "peer": {"media": "127.0.0.3:9", "nat": True, "floor_key": node.key(csk, mcptt.CSK).name}}}
    roamers = {name: put(name, roamer(f"{name}-csk"), group="sip:g@example.org", media={"mode": "verify", "keys": [node.key(name, mcptt.GMK).name]})["legs"] for name in ("a-nat", "y-nat")}
    put("b-large", clear(520)), put("c-damaged", clear(1))
    etcd.ctl("put", next(key for key in etcd.rows("slices/shards/") if key.endswith("calls/c-damaged")), "?")
    probe, events = Probe(air, node, "z-busy", node.key("spk", mcptt.SPK)), subscribe(heir)
    with gap("drained with 2,700 idle legs", probe, 10):
        node.drain(60)
        await_holder(heir, "z-busy")
    named = lambda kind: [event["call"] for event in events if event["type"] == kind]
    wait_for("the events", lambda: "y-nat" in named("call.moved"))
    check("the call with voice is resumed first", named("call.moved"), ["z-busy", "a-nat", "b-large", "x-crowd", "y-nat"])
    ports = {legs["a"]["peer"]["local"]["media"] for legs in roamers.values()}
    check("hops that shared a port still do", (len(ports), {name: heir.request("GET", f"/v1/calls/{name}")["legs"] for name in roamers}), (1, roamers))
    await_writable(heir)
    counts = len(named("call.lost")), len(named("call.waiting")), heir.metrics()["mcx_calls_waiting"], len(etcd.rows("slices/shared/owners/"))
    check("a call that the heir cannot read is lost, and those that it cannot serve wait", counts, (1, 2100, 2100, 2105))
    check("a waiting call says so, and can be deleted", [heir.status(method, "/v1/calls/v6-0") for method in ("GET", "DELETE", "GET")], [503, 200, 404])
    able = Node.on_loopback(network, "dual", SLICES.replace("30000-30399", "31000-31399") + bind).start()
    wait_for("the waiting calls to run", lambda: able.metrics().get("mcx_calls") == 2099, 90)
    check("they go to a node that can serve them, and no others do", [heir.metrics()[name] for name in ("mcx_calls", "mcx_calls_waiting")], [5, 0])
    able.drain(60)
    wait_for("the calls to wait again", lambda: heir.metrics().get("mcx_calls_waiting") == 2099, 90)
    return heir, probe


def fill_etcd(network, etcd, node, probe):
    heir = Node.on_loopback(network, "spare", SLICES).start()
    wait_for("the next node to try the waiting calls", lambda: heir.metrics().get("mcx_calls_waiting") == 2099, 90)

    def fill(until) -> None:
        # Much larger values would leave pages that count as in use for a while.
        filler = json.dumps({"key": "AA==", "value": "A" * 120_000})
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1:2379", timeout=60)) as connection:
            for _ in range(QUOTA // 500_000):
                for _ in range(15):
                    connection.request("POST", "/v3/kv/put", filler)
                    connection.getresponse().read()
                # The size is that of etcd's last commit, which a status does not wait for.
                time.sleep(0.1)
                if until(etcd.statuses()[0]):
                    return

    def revoke(key: str) -> int:
        return node.status("PUT", f"/v1/keys/{key}", {**mcptt.Key(key, mcptt.GMK).document(), "revoked": True})

    # Large values would not fit into the free pages, and the file would reach the quota first.
    etcd.compact()
    etcd.ctl("--command-timeout=60s", "defrag")
    fill(lambda status: status["dbSizeInUse"] > 0.83 * QUOTA)
    wait_for("checkpoints to pause", lambda: node.metrics()["mcx_checkpoints_paused"])
    metrics = node.metrics()
    check("a nearly full etcd is measured", (metrics["mcx_etcd_quota_bytes"], metrics["mcx_etcd_used_bytes"] > 0.8 * QUOTA), (QUOTA, True))
    wait_for("the log to say that etcd is nearly full", lambda: "nearly full" in node.log.read_text())
    statuses = [revoke("a-nat"), node.status("DELETE", "/v1/calls/b-large"), node.status("GET", "/readyz")]
    check("it stops no revocation or deletion, and raises no alarm", (statuses, etcd.statuses()[0].get("errors")), ([200] * 3, None))
    with gap("drained with etcd nearly full", probe, 10):
        node.drain(60)
        await_holder(heir, "z-busy")

    fill(lambda status: status.get("errors"))
    wait_for("etcd to raise its alarm", lambda: etcd.statuses()[0].get("errors"))
    refused = Node.on_loopback(network, "late", SLICES).command("run")
    check("a node that cannot start says why", (refused.returncode, "etcd is full" in refused.stderr), (1, True))
    etcd.compact()
    etcd.ctl("--command-timeout=60s", "defrag")
    etcd.ctl("alarm", "disarm")
    wait_for("checkpoints to be stored again", lambda: not heir.metrics()["mcx_checkpoints_paused"] and not heir.metrics()["mcx_store_failing"])
    await_writable(heir)
    check("libsrtp accepted every packet meanwhile", probe.refused[:3], [])


def corners(network):
    etcd = Etcd(network, ["127.0.0.1"], flags=[f"--quota-backend-bytes={QUOTA}"])
    race(network, etcd)
    prefer_an_able_heir(network)
    fail_in_handover(network)
    fill_etcd(network, etcd, *adopt_in_slices(network, etcd, Air(network, "127.0.0.1")))


def setup(network: Network) -> None:
    etcd = Etcd(network, ["127.0.0.1"], flags=["--election-timeout=2000"])
    urls = {"peer": "http://127.0.0.1:2380"}
    if "--listen-client-http-urls" in run(etcd_program("etcd"), "--help"):
        flags = ["--listen-client-urls=http://127.0.0.2:2379", "--advertise-client-urls=http://127.0.0.2:2379", "--listen-client-http-urls=http://127.0.0.2:2381"]
        network.spawn("split", etcd_program("etcd"), f"--data-dir={network.folder}/split", "--listen-peer-urls=http://127.0.0.2:2380", *flags)
        urls["grpc"] = "http://127.0.0.2:2379"
        wait_for("the etcd with two ports", lambda: run(etcd_program("etcdctl"), f"--endpoints={urls['grpc']}", "put", "up", "1"))
    with concurrent.futures.ThreadPoolExecutor() as pool:
        refusals = {name: pool.submit(Node.on_loopback(network, name, etcd=url).command, "run") for name, url in urls.items()}
        node = Node.on_loopback(network, "patient", etcd=etcd.urls[0]).start()
        check("a lease that is longer than was asked is logged", "asked_s=2 granted_s=3" in node.log.read_text(), True)
    for name, refusal in refusals.items():
        advice = {"peer": "JSON gateway is not served here", "grpc": "--listen-client-http-urls"}[name]
        check(f"a node that is given etcd's {name} port says what is wrong", advice in refusal.result().stderr or refusal.result().stderr, True)


def outrun_the_snapshot(node):
    """A restore shows only while etcd's revision is below what a node has seen."""
    for n in range(40):
        node.key(f"later{n}", mcptt.CSK)


def restore(network):
    etcd, air = Etcd(network, ["127.0.0.1"]), Air(network, "127.0.0.1")
    nodes = u, v = [Node.on_loopback(network, name).start() for name in "uv"]
    probe = Probe(air, u, "probe", u.key("spk", mcptt.SPK))
    _, lost = (u.key(name, mcptt.CSK) for name in ("deleted", "revoked"))
    u.request("PUT", "/v1/calls/ended", EMPTY_CALL)
    etcd.save()
    u.request("DELETE", "/v1/keys/deleted"), u.request("DELETE", "/v1/calls/ended")
    u.request("PUT", "/v1/keys/revoked", {**lost.document(), "revoked": True})
    outrun_the_snapshot(u)
    u.request("PUT", "/v1/calls/later", EMPTY_CALL)
    with gap("etcd restored from a snapshot", probe, 10):
        etcd.restore()
        await_writable(*nodes)
    for node in nodes:
        wait_for(f"{node.name} to report the restore", lambda: "etcd has lost writes" in node.log.read_text())
    statuses = [v.status("GET", f"/v1/{path}") for path in ("keys/deleted", "keys/later0", "calls/later")]
    check("keys and calls are as in the snapshot", (statuses, v.request("GET", "/v1/keys/revoked")["revoked"]), ([200, 404, 404], False))
    check("no index has come twice on a node that ran on", (air.repeats[:3], probe.refused[:3]), ([], []))
    u.drain()
    await_holder(v, "ended")
    check("after a drain, a call that has come back can be deleted", v.status("DELETE", "/v1/calls/ended"), 200)


def rewind(network):
    etcd, air = Etcd(network, ["127.0.0.1"]), Air(network, "127.0.0.1")
    u, v = (Node.on_loopback(network, name, f'network.ports = "{ports}"').start() for name, ports in (("u", "30000-30099"), ("v", "30100-30199")))
    probe, ssrcs = Probe(air, u, "probe", u.key("spk", mcptt.SPK)), []

    def follow(through):
        call = wait_for("the call", lambda: through.request("GET", "/v1/calls/probe"), 60)
        for end, side in zip(probe.ends, ("peer", "upstream")):
            end.local = call["legs"]["alice"][side]["local"]
        ssrcs.append(probe.ends[0].local["ssrc"])
        time.sleep(0.5)
        wait_for(f"the call to flow on {call['node']}", lambda: probe.flows() or probe.refused)

    def check_renewed(what, heir):
        follow(heir)
        check(f"{what} goes on under a new SSRC, and libsrtp sees no replay", (probe.refused[:3], ssrcs[-1] in ssrcs[:-1]), ([], False))

    follow(u)
    etcd.save()
    u.drain()
    await_holder(v, "probe")
    follow(v)
    check("a call that moves keeps its SSRC", ssrcs[1], ssrcs[0])
    outrun_the_snapshot(v)
    etcd.restore()
    wait_for("v to inherit the call anew", lambda: v.log.read_text().count("taken over calls=") == 2, 60)
    check_renewed("one that a restore has put back", v)
    v.kill()
    etcd.restore()
    await_holder(v.start("--renew-ssrcs"), "probe")
    check_renewed("one that a node started with --renew-ssrcs inherits", v)

    limits = lambda: {key: json.loads(row)["limit"] for key, row in etcd.rows("indexes/").items()}
    air.senders.remove(probe.send)
    etcd.save()
    saved = limits()
    outrun_the_snapshot(v)
    etcd.restore()
    wait_for("the counters to be raised", lambda: all(limit > saved[key] + (1 << 22) for key, limit in limits().items()))
    check("a quiet node raises the counters of its keys, and keeps the SSRC of a call that stays", (len(saved), v.request("GET", "/v1/calls/probe/legs/alice")["peer"]["local"]["ssrc"]), (2, ssrcs[-1]))


PARTS = failures, loopback, corners, setup, restore, rewind
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
parser.add_argument("--etcd", metavar="FOLDER", help="has the etcd and etcdctl to use, as scripts/fetch-etcd.sh leaves them")
arguments = parser.parse_args()
if arguments.etcd:
    os.environ[ETCD_FOLDER] = arguments.etcd
print(run(etcd_program("etcd"), "--version").splitlines()[0], flush=True)
for part in PARTS:
    if not arguments.only or part.__name__ in arguments.only:
        with returning_home(), Network() as entered:
            part(entered)
