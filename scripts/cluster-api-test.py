#!/usr/bin/env python3
"""Checks that PATCH, create-only PUTs, names and the key history hold across the nodes of a cluster.

With --earlier, a node of an earlier release is in the cluster too, and must be undisturbed.

Needs root. Debian packages: etcd-client etcd-server iproute2
"""

import argparse
import contextlib
import http.client
import json
import os
import urllib.parse

from lib.cluster import Etcd, Network, Node, Relay, overtaken, run
from lib.gateway import BINARY, TOKEN, check
from lib.namespaces import returning_home

GATEWAY, ISSUER, GROUP = "sip:mcptt@example.org", "sip:gms@example.org", "sip:fire@example.org"
CALL = {"role": "controlling", "group": GROUP}
LEG = {"peer": {"media": "127.0.0.2:9", "clear": True}}
GENERATED = {"generate": True, "purpose": "gmk"}
SETTINGS = f"""api.read_token = "reader"
cluster.timeout_ms = 10000
cluster.lease_s = 30
mikey.identity = "{GATEWAY}"
mikey.issuers.gmk = ["{ISSUER}"]
mikey.kms = [{{uri = "kms.example.org", role = "home", files = ["kms/certificate.xml", "gateway.xml"]}}]
"""


def command(network, line):
    return run(os.path.abspath(BINARY), *line.split(), cwd=network.folder)


def make_key_sets(network):
    command(network, "kms init kms.example.org")
    for user, file in (GATEWAY, "gateway.xml"), (ISSUER, "issuer.xml"):
        token = json.loads(command(network, f"kms add-user {user}"))["token"]
        (network.folder / file).write_text(command(network, f"kms keyset --token {token}"))


def seal(network, key_id):
    key = f"--id {key_id} --key {os.urandom(16).hex()} --rand {os.urandom(16).hex()}"
    return command(network, f"mikey seal --certificate kms/certificate.xml --keyset issuer.xml --to {GATEWAY} {key}")


def receive(node, name, message):
    return node.status("POST", "/v1/mikey/receive", {"name": name, "message": message})


def status(node, method, path, body, headers):
    with contextlib.closing(http.client.HTTPConnection(node.address, timeout=60)) as connection:
        connection.request(method, path, json.dumps(body), {"Authorization": f"Bearer {TOKEN}", **headers})
        return connection.getresponse().status


def create(node, path, body):
    return status(node, "PUT", path, body, {"If-None-Match": "*"})


def calls(a, b, relay):
    outcomes = overtaken(relay, "owners/c", lambda: create(a, "/v1/calls/c", CALL), lambda: create(b, "/v1/calls/c", CALL))
    check("of two nodes that create a call at once, one is refused", outcomes, (412, 201))
    check("the header goes on to the call's node", [create(a, "/v1/calls/c/legs/x", LEG) for _ in range(2)], [201, 412])
    patched = a.request("PATCH", "/v1/calls/c", {"idle_timeout_s": 60})
    check("so does a PATCH", (patched["node"], patched["idle_timeout_s"], list(patched["legs"])), ("b", 60, ["x"]))
    check("and a PATCH of a leg", a.request("PATCH", "/v1/calls/c/legs/x", {"priority": 3})["priority"], 3)
    check("but not with a read-only token", status(a, "PATCH", "/v1/calls/c", {}, {"Authorization": "Bearer reader"}), 403)
    a.request("DELETE", "/v1/calls/c")


def names(a, b):
    wanted = sorted(["a", "a/b", "a%2Fb", "a/legs/b", "Zm9v/YmFy+cXV4@sbc.example.org", "/" * 255])
    for name in wanted:
        segment = urllib.parse.quote(name, safe="")
        b.request("PUT", f"/v1/calls/{segment}", CALL)
        a.request("PUT", f"/v1/calls/{segment}/legs/{segment}", LEG)
    listed, after = [], ""
    while after is not None:
        page = a.request("GET", "/v1/calls?" + urllib.parse.urlencode({"limit": 1, "after": after}))
        listed += [(call["name"], call["node"], list(call["legs"])) for call in page["items"]]
        after = page["next"]
    check("names with slashes are sent on, and paged", listed, [(name, "b", [name]) for name in wanted])


def history(network, a, b, relay):
    gmk, csk, raced = (seal(network, key_id) for key_id in ("0c000001", "2a000001", "2a000002"))
    check("keys are received", [receive(a, "gmk", gmk), receive(a, "csk", csk)], [200, 200])
    check("another node repeats one, and refuses it another name", [receive(b, "csk", csk), receive(b, "other", csk)], [200, 409])
    outcomes = overtaken(relay, "keys/first", lambda: receive(a, "first", raced), lambda: receive(b, "second", raced))
    check("of two nodes that get a message at once, one refuses it", outcomes, (409, 200))
    b.request("PATCH", "/v1/keys/gmk", {"revoked": True})
    b.request("DELETE", "/v1/keys/gmk")
    late = Node.on_loopback(network, "late", SETTINGS).start()
    check("no node takes a revoked and deleted GMK back", [receive(node, "gmk", gmk) for node in (a, b, late)], [409] * 3)
    late.drain()


def regroup_of(gmk):
    return {"id": "0b000002", "regroup": {"gmk": gmk, "seed": "07" * 16, "group": GROUP}}


def regroups(a, b, relay):
    for gmk in "g1", "g2":
        a.request("PUT", f"/v1/keys/{gmk}", GENERATED)
    revocation = {"revoked": True}
    overtaken(relay, "keys/r1", lambda: a.request("PUT", "/v1/keys/r1", regroup_of("g1")), lambda: b.request("PATCH", "/v1/keys/g1", revocation))
    overtaken(relay, "keys/g2", lambda: a.request("PATCH", "/v1/keys/g2", revocation), lambda: b.request("PUT", "/v1/keys/r2", regroup_of("g2")))
    found = [states(node)[name] for node in (a, b) for name in ("r1", "r2")]
    check("a regroup that is made as its GMK is revoked elsewhere is revoked", found, ["revoked"] * 4)


def states(node):
    return {key["name"]: key["state"] for key in node.request("GET", "/v1/keys")["items"]}


def earlier_release(network, a, old):
    a.request("PUT", "/v1/keys/g3", {**GENERATED, "expires_at": "2100-01-01T00:00:00Z"})
    a.request("PUT", "/v1/keys/r3", regroup_of("g3"))
    check("the earlier release reads a regroup key", old.request("GET", "/v1/keys/r3")["state"], "active")
    a.request("DELETE", "/v1/keys/g3")
    check("and sees it end with its GMK", old.request("GET", "/v1/keys/r3")["state"], "revoked")
    old.request("PUT", "/v1/calls/old", {**CALL, "legs": {"x": LEG}})
    check("a call on its node is not created twice", (create(a, "/v1/calls/old", CALL), list(a.request("GET", "/v1/calls/old")["legs"])), (412, ["x"]))
    message = seal(network, "0c000002")
    check("it still receives keys", receive(old, "by-old", message), 200)
    a.request("DELETE", "/v1/keys/by-old")
    check("whose messages are refused after a newer node deletes them", receive(a, "by-old", message), 409)
    old.kill()
    check("it restarts with the same keys", states(old.start()), states(a))
    check("and has logged no error", [line for line in old.log.read_text().splitlines() if "ERROR" in line], [])
    a.request("DELETE", "/v1/calls/old")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", metavar="BINARY", help="the binary of an earlier release")
    earlier = parser.parse_args().earlier
    with returning_home(), Network() as network:
        Etcd(network, ["127.0.0.1"])
        make_key_sets(network)
        relay = Relay(network)
        a = Node.on_loopback(network, "a", SETTINGS, relay.url).start()
        b = Node.on_loopback(network, "b", SETTINGS).start()
        if earlier:
            old = Node.on_loopback(network, "old", SETTINGS)
            old.wrapper = ["sh", "-c", 'shift; exec "$0" "$@"', earlier]
            old.start()
        calls(a, b, relay)
        history(network, a, b, relay)
        regroups(a, b, relay)
        if earlier:
            earlier_release(network, a, old)
        names(a, b)


if __name__ == "__main__":
    main()
