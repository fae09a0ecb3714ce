#!/usr/bin/env python3
"""Shows that a cluster can be upgraded node by node from the last release, and put back.

`recorded` starts this build on the rows that the release left in etcd (tests/fixtures). `mixed` runs
one node of each build, and moves calls between them by drains and by crashes. After each move,
libsrtp endpoints take the floor and talk in every call.

The release is built from git history, unless MCX_RELEASE_GATEWAY names its binary. Needs root, for a
network namespace. Debian packages: etcd-client etcd-server gcc iproute2 libsrtp2-dev
"""

import argparse
import base64
import contextlib
import dataclasses
import http.client
import itertools
import json
import os
import pathlib
import re
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.parse
from collections.abc import Callable

from lib import mcptt
from lib.cluster import Etcd, Network, Node, wait_for
from lib.gateway import BINARY, check
from lib.libsrtp import Endpoint
from lib.mcptt import FarEnd, floor_message, rtp
from lib.namespaces import returning_home
from lib.release_scenario import EXPIRY, GATEWAY, GMS, Json, Kms, user

RELEASE = "834b159"
ROOT = pathlib.Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures" / RELEASE
SETTINGS = 'network.ports = "30000-30399"\nnetwork.workers = 1\ncluster.key_file = "cluster.key"\ncluster.lease_s = 4\n'
OLD_SETTINGS = SETTINGS + 'network.bind = "127.0.0.2"\n'
NEW_SETTINGS = SETTINGS + 'network.bind = "127.0.0.3"\nnetwork.interfaces.access.bind = "127.0.0.4"\n'
MAX_NAME = 255


@dataclasses.dataclass
class Case:
    """A controlling and a participating call. Each has plain legs, and one that has these fields."""

    # The name of that leg. With a number in front, it also names each call and the leg's key.
    name: str
    # Fields of the controlling call, of the leg, and of its peer hop. `None` leaves a field out.
    call: Json = dataclasses.field(default_factory=dict)
    leg: Json = dataclasses.field(default_factory=dict)
    hop: Json = dataclasses.field(default_factory=dict)
    # Whether the leg must get voice, on either node.
    hears: bool = True
    # Whether such calls are put on the old node as well.
    released: bool = False


# Add a line for each field that the release does not know.
CASES = [
    Case("plain", released=True),
    Case("nat", leg={"priority": 5, "queueing": True}, hop={"nat": True, "exclusive": True}, released=True),
    Case("bearer", call={"mbms": {"bearer": "city", "floor_key": "mkfc"}}),
    Case("send-ssrc", hop={"send_ssrc": 5}),
    Case("rtcp", hop={"rtcp": "127.0.0.1:9"}),
    Case("hold", hop={"direction": "inactive"}, hears=False),
    Case("no-far-end", hop={"media": None}, hears=False),
    Case("interface", hop={"interface": "access"}),
    Case("leg-compat", leg={"compat": "release13"}),
    Case("floor-compat", call={"floor": {"compat": "release13"}}),
    Case("Zm9v/YmFy+cXV4@sbc.example.org"),
    Case("n" * MAX_NAME),
]
# Requests to the new node, as method, path and body. The old node must then show the same resource.
# The key "received" has come in a MIKEY message.
CHANGES = [
    ("PUT", "/v1/keys/generated", {"generate": True, "purpose": "csk", "user": user("grace"), "expires_at": EXPIRY}),
    ("PUT", "/v1/keys/replaced", mcptt.Key("", mcptt.CSK).document()),
    ("PUT", "/v1/keys/replaced", mcptt.Key("", mcptt.CSK).document()),
    ("PUT", "/v1/keys/regroup", {"id": "0b000002", "regroup": {"gmk": "received", "seed": "5e" * 16, "group": user("flood")}}),
    ("PATCH", "/v1/keys/replaced", {"expires_at": EXPIRY}),
    ("PATCH", "/v1/keys/received", {"revoked": True}),
    ("PUT", "/v1/bearers/spare", {"tmgi": "000002", "control": "239.1.2.1:5000", "subchannels": ["239.1.2.2:5002"]}),
]


def release_binary() -> str | None:
    """Builds the release under another name, so that it shares this build's dependencies and leaves its binary alone."""
    if named := os.environ.get("MCX_RELEASE_GATEWAY"):
        return named
    name, target = f"mcx-gateway-{RELEASE}", pathlib.Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
    binary = target / "debug" / name
    if binary.exists():
        return str(binary)
    archive = shutil.which("git") and subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False).stdout
    if not archive:
        return None
    with tempfile.TemporaryDirectory() as source:
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        manifest = pathlib.Path(source, "Cargo.toml")
        renamed = manifest.read_text().replace('name = "mcx-gateway"', f'name = "{name}"', 1)
        manifest.write_text(renamed + '\n[lib]\nname = "mcx_gateway"\n')
        # With an example among the targets, dependencies get the features that `cargo test` has built them with.
        pathlib.Path(source, "examples").mkdir(exist_ok=True)
        pathlib.Path(source, "examples", "empty.rs").write_text("fn main() {}\n")
        targets = ["--bin", name, "--example", "empty"]
        subprocess.run(["cargo", "build", *targets, "--manifest-path", manifest, "--target-dir", target], cwd=ROOT, check=True)
    return str(binary)


def differences(path: str, expected: object, found: object) -> list[str]:
    """Each value of `expected` that `found` lacks or has changed."""
    if isinstance(expected, dict) and isinstance(found, dict):
        return [fault for name, value in expected.items() for fault in differences(f"{path}.{name}", value, found.get(name))]
    if isinstance(expected, list) and isinstance(found, list) and len(expected) == len(found):
        return [fault for at, pair in enumerate(zip(expected, found)) for fault in differences(f"{path}.{at}", *pair)]
    return [] if expected == found else [f"{path}: {expected!r} against {found!r}"]


def quoted(name: str) -> str:
    return urllib.parse.quote(name, safe="")


def items(node: Node, kind: str) -> list[Json]:
    return node.request("GET", f"/v1/{kind}?limit=1000")["items"]


def errors(node: Node) -> list[str]:
    return re.findall(r".* ERROR .*|.*unreadable.*", node.log.read_text())


class Party(FarEnd):
    """A handset or server that protects its floor control with libsrtp."""

    def __init__(self, key: mcptt.Key) -> None:
        super().__init__(key)
        self.session, self.ssrc = Endpoint(key.master(6)), int.from_bytes(os.urandom(3), "big")

    def say(self, subtype: int) -> None:
        self.send("floor", self.session.protect(floor_message(subtype, self.ssrc)))

    def expect(self, subtype: int) -> None:
        """libsrtp raises an error for an SRTCP index that comes twice."""
        receive(self.floor, lambda packet: self.session.unprotect(packet)[0] & 15 == subtype)


def receive(opened: socket.socket, is_wanted: Callable[[bytes], bool]) -> None:
    deadline = time.monotonic() + 10
    while not is_wanted(opened.recv(2048)):
        if time.monotonic() > deadline:
            raise TimeoutError


class Call:
    """One call of a case. It is found by its group, since the release may show a name in its stored form."""

    numbers = itertools.count()

    def __init__(self, node: Node, case: Case, role: str, bearer: socket.socket) -> None:
        number = next(self.numbers)
        self.case, self.role, self.bearer, self.group = case, role, bearer, user(f"group-{number}")
        self.name = f"{number:03}{case.name}"[:MAX_NAME]
        gmk = node.key(f"gmk-{number}", mcptt.GMK)
        self.voice, self.indexes = Endpoint(gmk.master(4, user("talker"))), itertools.count(1)
        self.parties: dict[tuple[str, str], Party] = {}
        legs = {}
        for leg, who in (("talker", "talker"), ("listener", "listener"), (case.name, "subject")):
            legs[leg] = {"user": user(who)}
            for side in ["peer"] if role == "controlling" else ["peer", "upstream"]:
                is_subject = (who, side) == ("subject", "peer")
                key = mcptt.Key(self.name if is_subject else f"{who}-{side}-{number}", mcptt.CSK if side == "peer" else mcptt.SPK)
                node.request("PUT", f"/v1/keys/{quoted(key.name)}", key.document())
                self.parties[user(who), side] = party = Party(key)
                hop = party.hop() | (case.hop if is_subject else {})
                legs[leg][side] = {field: value for field, value in hop.items() if value is not None}
        legs[case.name] |= case.leg
        media = {"mode": "verify", "keys": [gmk.name], "carry_roc": False}
        body = {"role": role, "group": self.group, "media": media, "legs": legs, **(case.call if role == "controlling" else {})}
        self.put_on, self.reply = node.name, node.request("PUT", f"/v1/calls/{quoted(self.name)}", body)

    def follow(self, document: Json) -> None:
        """Gives each far end its new address, as a SIP server would after `call.moved`."""
        legs = {leg["user"]: leg for leg in document["legs"].values()}
        for (who, side), party in self.parties.items():
            party.local = legs[who][side].get("local")

    def talk(self) -> None:
        packet = self.voice.protect(rtp(next(self.indexes), 77))
        listeners = [user("listener")] + [user("subject")] * self.case.hears
        if self.role == "controlling":
            talker = self.parties[user("talker"), "peer"]
            talker.say(mcptt.REQUEST)
            talker.expect(mcptt.GRANTED)
            talker.send("media", packet)
            for who in listeners:
                self.parties[who, "peer"].expect(mcptt.TAKEN)
                receive(self.parties[who, "peer"].media, packet.__eq__)
            if "mbms" in self.case.call:
                receive(self.bearer, lambda found: found.endswith(packet))
            talker.say(mcptt.RELEASE)
            talker.expect(mcptt.IDLE)
            return
        for who in listeners:
            handset, server = self.parties[who, "peer"], self.parties[who, "upstream"]
            handset.say(mcptt.REQUEST)
            server.expect(mcptt.REQUEST)
            server.say(mcptt.TAKEN)
            handset.expect(mcptt.TAKEN)
            server.send("media", packet)
            receive(handset.media, packet.__eq__)


def start_node(network: Network, name: str, binary: str, settings: str) -> Node:
    # `Node` puts its wrapper in front of this build's binary, and this one takes that binary's place.
    node = Node.on_loopback(network, name, settings)
    node.wrapper = ["sh", "-c", 'shift; exec "$0" "$@"', binary]
    return node.start()


def check_calls(when: str, asked: Node, calls: list[Call], holder: Callable[[Call], str]) -> None:
    """Every call has all its legs on the node that `holder` names, and carries floor control and voice."""

    def listed() -> dict[str, Json]:
        return {call["group"]: call for call in items(asked, "calls")}

    wait_for(f"all calls {when}", lambda: {it["group"]: it["node"] for it in listed().values()} == {it.group: holder(it) for it in calls}, 60)
    documents = listed()
    check(f"no leg is lost {when}", [call.name for call in calls if len(documents[call.group]["legs"]) != 3], [])
    for call in calls:
        call.follow(documents[call.group])
        try:
            call.talk()
        except (TimeoutError, ValueError) as error:
            raise SystemExit(f"FAILED: the {call.role} call {call.name!r} {when}: {error!r}") from error
    print(f"ok: {len(calls)} calls carry floor control and voice {when}", flush=True)

    # What the release does not know must still be there when a call returns.
    if returned := [call for call in calls if holder(call) == call.put_on == "new"]:
        faults = [fault for call in returned for fault in differences(call.name, call.reply, documents[call.group])]
        check(f"the new node's calls have every field and port {when}", faults, [])


def check_keys_and_bearers(kms: Kms, old: Node, new: Node) -> None:
    wait_for("the new node's key set", lambda: new.metrics().get("mcx_mikey_provisioned"))
    for name in ("received", "deleted"):
        new.request("POST", "/v1/mikey/receive", {"name": name, "message": kms.seal(mcptt.Key(name, mcptt.GMK)), "from": GMS})
    new.request("DELETE", "/v1/keys/deleted")
    for method, path, body in CHANGES:
        new.request(method, path, body)
        check(f"the old node reads {method} {path}", differences(path, old.request("GET", path), new.request("GET", path)), [])
    for kind in ("keys", "bearers"):
        check(f"both nodes list the same {kind}", differences(kind, items(old, kind), items(new, kind)), [])


def mixed(network: Network, release: str) -> None:
    Etcd(network, ["127.0.0.1"])
    (network.folder / "cluster.key").write_text(os.urandom(32).hex())
    kms = Kms(network, "kms.home.example", 8443)
    kms.add_sender(GMS)
    mikey = f'[mikey]\nidentity = "{GATEWAY}"\nissuers.gmk = ["{GMS}"]\n{kms.enrol("home")}'
    old = start_node(network, "old", release, OLD_SETTINGS)
    new = start_node(network, "new", BINARY, NEW_SETTINGS + mikey)
    check_keys_and_bearers(kms, old, new)

    bearer = mcptt.udp()
    new.key("mkfc", mcptt.MKFC)
    city = {"tmgi": "000001", "control": "239.1.1.1:5000", "subchannels": [f"239.1.1.{host}:5002" for host in range(2, 10)]}
    new.request("PUT", "/v1/bearers/city", {**city, "mb2u": mcptt.text_of(bearer.getsockname())})
    places = [(new, case) for case in CASES] + [(old, case) for case in CASES if case.released]
    calls = [Call(node, case, role, bearer) for node, case in places for role in ("controlling", "participating")]
    check_calls("at the start", new, calls, lambda call: call.put_on)
    check("the old node has every key", len(items(old, "keys")), len(items(new, "keys")))

    # The old node leaves first, so that the ports of the new node's calls are free wherever they go.
    for leaving, staying, crashes in ((old, new, False), (new, old, False), (old, new, True), (new, old, True), (old, new, False)):
        if crashes:
            leaving.process.kill()
            leaving.process.wait()
        else:
            check(f"the {leaving.name} node drains", leaving.drain(), 0)
        when = f"after the {leaving.name} node has {'crashed' if crashes else 'drained'}"
        check_calls(when, staying, calls, lambda _, name=staying.name: name)
        leaving.start()
        wait_for("both nodes", lambda node=staying: [it["state"] for it in items(node, "nodes")] == ["active"] * 2)
    check("neither node has logged an error", errors(old) + errors(new), [])


def recorded(network: Network) -> None:
    """The node has died within a large change, whose last part holds a leg that is not yet in place."""
    etcd, fixture = Etcd(network, ["127.0.0.1"]), json.loads((FIXTURES / "etcd.json").read_text())
    for key, row in (fixture["rows"] | fixture["staged"]).items():
        # A node's own record goes with its lease.
        if not key.startswith("shared/nodes/") and not key.endswith("/legs/staged/last"):
            etcd_put(etcd, f"/mcx-gateway/{key}", bytes.fromhex(row["hex"]) if "hex" in row else row["text"].encode())
    (network.folder / "cluster.key").write_text(fixture["key"])
    for folder in FIXTURES.glob("kms.*"):
        shutil.copytree(folder, network.folder / folder.name)
    node = start_node(network, "a", BINARY, 'cluster.key_file = "cluster.key"\n' + (FIXTURES / "gateway.toml").read_text())
    expected = fixture["replies"]
    wait_for("the recorded calls", lambda: len(items(node, "calls")) == len(expected["/v1/calls"]["items"]))
    for path in ("/v1/keys", "/v1/bearers", "/v1/calls"):
        check(f"{path} is as the release showed it", differences(path, expected[path], node.request("GET", path)), [])
    queue = expected["/v1/calls/group/status"]["floor"]["queue"]
    wait_for("the stored queue to be served", lambda: not differences("", queue, node.request("GET", "/v1/calls/group/floor")["talkers"]))
    check("the cluster's metrics are there", [name for name in fixture["metrics"] if name not in node.request("GET", "/metrics")], [])
    check("the node has logged no error", errors(node), [])


def etcd_put(etcd: Etcd, key: str, value: bytes) -> None:
    body = json.dumps({"key": base64.b64encode(key.encode()).decode(), "value": base64.b64encode(value).decode()})
    with contextlib.closing(http.client.HTTPConnection(etcd.addresses[0], 2379)) as connection:
        connection.request("POST", "/v3/kv/put", body)
        Node.reply(connection)


def main() -> None:
    argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter).parse_args()
    release = release_binary()
    with returning_home(), Network() as network:
        recorded(network)
    if release is None:
        print(f"skipped: the mixed cluster needs commit {RELEASE} in git history, or its binary in MCX_RELEASE_GATEWAY")
        return
    with returning_home(), Network() as network:
        mixed(network, release)


if __name__ == "__main__":
    main()
