"""Keys, bearers, calls and packets that make a gateway store every kind of row, with every field.

Nothing here runs out: the times lie in the year 2100 or later, and the timers are at their longest.
"""

import base64
import json
import os
import time
import urllib.parse
from typing import Any

from . import mcptt
from .cluster import Network, Node, run, wait_for
from .gateway import BINARY
from .libsrtp import Endpoint, SdesEndpoint
from .mcptt import FarEnd, floor_message, rtp

Json = dict[str, Any]

# A gateway that resumes these calls sends to this address, so it is one that nothing else uses.
FAR_HOST = "127.83.41.59"
GATEWAY, GMS, GROUP = "sip:mcptt@example.org", "sip:gms@example.org", "sip:fire@example.org"
ACTIVATION, EXPIRY = "2100-01-01T00:00:00Z", "2101-01-01T00:00:00Z"
LONGEST_TIMER_MS = 43_200_000
KEY_PERIOD_S = 10_000_000_000
PRIORITY_FIELD = 0

DECLARED = f"""
[keys.declared-csk]
id = "2d000001"
key = "{"d1" * 16}"
rand = "{"d2" * 16}"

[keys.declared-mscck]
generate = true
purpose = "mscck"

[bearers.declared]
tmgi = "00000d"
mscck = "declared-mscck"
control = "239.1.3.1:5000"
subchannels = ["239.1.3.2:5002"]
mb2u = "{FAR_HOST}:7002"

[calls.declared]
role = "controlling"
group = "sip:yard@example.org"
floor = {{ t2_ms = 60000 }}
legs.monitor = {{ receive_only = true, peer = {{ media = "{FAR_HOST}:5020", clear = true }} }}
"""


def user(name: str) -> str:
    return f"sip:{name}@example.org"


class Kms:
    """A lab KMS whose first key period lasts for centuries."""

    def __init__(self, network: Network, uri: str, port: int) -> None:
        self.uri, self.port, self.folder = uri, port, network.folder / uri
        self.command("init", uri, "--period", str(KEY_PERIOD_S))
        self.process = network.spawn(uri, BINARY, "kms", "--dir", self.folder, "serve", "--listen", f"127.0.0.1:{port}")

    def command(self, *words: str) -> str:
        return run(BINARY, "kms", "--dir", self.folder, *words)

    def enrol(self, role: str) -> str:
        """Adds the gateway as a user, and returns its `[[mikey.kms]]` table."""
        account = json.loads(self.command("add-user", GATEWAY, "--trk"))
        lines = [f'uri = "{self.uri}"', f'role = "{role}"', f'url = "https://127.0.0.1:{self.port}"']
        lines += [f'ca_file = "{self.uri}/tls-certificate.pem"', f'token = "{account["token"]}"']
        lines += [f'{name} = {{ id = "{account[name]["id"]}", key = "{account[name]["key"]}" }}' for name in ("trk", "ink") if account[name]]
        return "\n[[mikey.kms]]\n" + "\n".join(lines) + "\n"

    def add_sender(self, uri: str) -> None:
        token = json.loads(self.command("add-user", uri))["token"]
        (self.folder / "keyset.xml").write_text(self.command("keyset", "--token", token))

    def seal(self, key: mcptt.Key) -> str:
        """An I_MESSAGE from that sender to the gateway."""
        files = ["--certificate", self.folder / "certificate.xml", "--keyset", self.folder / "keyset.xml"]
        fields = [f"--{name}={value}" for name, value in key.document().items()]
        return run(BINARY, "mikey", "seal", *files, "--to", GATEWAY, "--group", GROUP, *fields).strip()


class Scenario:
    """`settings` belongs in the configuration of the node that `play` is given."""

    def __init__(self, network: Network) -> None:
        self.home, self.visited, partner, withdrawn = (
            Kms(network, f"kms.{name}.example", 8443 + number) for number, name in enumerate(["home", "visited", "partner", "withdrawn"])
        )
        self.settings = f'\n[mikey]\nidentity = "{GATEWAY}"\nissuers.gmk = ["{GMS}"]\n'
        self.settings += self.home.enrol("home") + self.visited.enrol("migration") + DECLARED
        self.home.add_sender(GMS)
        self.home.command("policy", '{"request_certificates": true}')
        for external in (partner, withdrawn):
            self.home.command("add-external", external.folder / "certificate.xml")
        self.home.command("revoke-external", withdrawn.uri)
        self.visited.command("revoke-user", GATEWAY)
        # The last body that was put at each path, in an order in which they can be put.
        self.documents: dict[str, Json] = {}
        # What a test needs to make a later gateway use the stored rows.
        self.inputs: Json = {}
        self.ends: list[FarEnd] = []

    def play(self, node: Node) -> None:
        self.node = node
        self.put_keys()
        self.receive_key()
        self.put_bearers()
        self.play_group_call()
        self.play_private_call()
        self.play_preemption()
        self.put_other_calls()

    def put(self, path: str, body: Json) -> Json:
        self.documents[path] = body
        return self.node.request("PUT", path, body)

    def key(self, name: str, purpose: int, /, **fields: object) -> mcptt.Key:
        key = mcptt.Key(name, purpose)
        self.put(f"/v1/keys/{name}", {**key.document(), **fields})
        return key

    def call(self, name: str, body: Json, ends: dict[tuple[str, str], FarEnd]) -> None:
        """`ends` are by leg and side. Each learns its `local`."""
        path = f"/v1/calls/{urllib.parse.quote(name)}"
        self.documents.pop(path, None)
        reply = self.put(path, {"legs": {}, **body})
        for (leg, side), end in ends.items():
            end.local = reply["legs"][leg][side]["local"]

    def far_end(self, key: mcptt.Key | None = None) -> FarEnd:
        self.ends.append(FarEnd(key, FAR_HOST))
        return self.ends[-1]

    def await_status(self, call: str, *path: str | int) -> None:
        """Waits until the call's status has a true value at `path`."""

        def found() -> object:
            value = self.node.request("GET", f"/v1/calls/{call}/status")
            try:
                for step in path:
                    value = value[step]
            except LookupError:
                return None
            return value

        wait_for(f"{path} in the status of {call}", found)

    def put_keys(self) -> None:
        self.gmk = self.key("gmk", mcptt.GMK, groups=[GROUP, user("flood")], expires_at=EXPIRY)
        self.spk = self.key("spk", mcptt.SPK)
        self.key("partner-gmk", mcptt.GMK)
        self.key("mkfc", mcptt.MKFC)
        self.key("mscck", mcptt.MSCCK)
        self.key("overridden", mcptt.CSK, purpose="musik", cs_id=9)
        self.key("revoked", mcptt.PCK, revoked=True)
        self.put("/v1/keys/generated", {"generate": True, "purpose": "csk", "user": user("grace")})
        regroup = {"gmk": "gmk", "seed": os.urandom(16).hex(), "group": user("flood")}
        self.put("/v1/keys/regroup", {"id": "0b000002", "regroup": regroup})
        # Previous material is kept until its successor is active.
        self.key("replaced", mcptt.CSK, expires_at=EXPIRY)
        self.key("replaced", mcptt.CSK, activates_at=ACTIVATION, expires_at=EXPIRY)
        # The API's change must outlive the file's table.
        self.put("/v1/keys/declared-csk", {"id": "2d000001", "key": "d1" * 16, "rand": "d2" * 16, "revoked": True})

    def receive_key(self) -> None:
        def statuses() -> list[Json]:
            return json.loads(self.node.request("GET", "/v1/mikey/status"))

        wait_for("the KMSs", lambda: len([kms for kms in statuses() if kms["certificate"]]) >= 3 and statuses()[0]["periods"])
        wait_for("a key set", lambda: self.node.metrics().get("mcx_mikey_provisioned"))
        key = mcptt.Key("received", mcptt.GMK)
        message = self.home.seal(key)
        self.node.request("POST", "/v1/mikey/receive", {"name": key.name, "message": message, "from": GMS})
        # A redirect stays in the store until the Home KMS has heard of it.
        self.home.process.kill()
        self.home.process.wait()
        dispatch = {"key": key.name, "to": GMS}
        (sent,) = self.node.request("POST", "/v1/mikey/send", dispatch)["messages"]
        checkpoint = {"creator": user("proxy"), "position": "to_client", "initiator": "any", "receiver": [self.visited.uri]}
        verdict = self.node.request("POST", "/v1/mikey/redirect", {"checkpoint": checkpoint, "message": sent["message"]})
        self.node.request("POST", "/v1/mikey/send", {**dispatch, **verdict})
        # Message times may count in whole seconds.
        time.sleep(1.1)
        self.inputs["later_mikey_message"] = {"name": key.name, "message": self.home.seal(key), "from": GMS}

    def put_bearers(self) -> None:
        subchannels = [{"media": "239.1.1.3:5002", "floor_port": 5004}, "239.1.1.2:5002"]
        city = {"tmgi": "00000100f110", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": subchannels}
        timers = {"t15_ms": LONGEST_TIMER_MS, "t16_ms": 60_000, "t17_ms": 300, "c17": 4}
        self.put("/v1/bearers/city", {**city, **timers, "mb2u": f"{FAR_HOST}:7000", "source": "192.0.2.7", "audio_m_line": 3, "floor_m_line": 4})
        self.put("/v1/bearers/plain", {"tmgi": "000002", "control": "239.1.2.1:5000", "subchannels": ["239.1.2.2:5002"]})

    def play_group_call(self) -> None:
        """Alice talks from behind NAT, Bob waits, and Bob and Carol have had other keys."""
        alice, bob, carol = (self.far_end(self.key(f"{name}-csk", mcptt.CSK, user=user(name))) for name in ("alice", "bob", "carol"))
        console = self.far_end()
        suite, receive, send = "AES_CM_128_HMAC_SHA1_80", os.urandom(30), os.urandom(30)
        sdes = {"suite": suite, "receive": f"inline:{base64.b64encode(receive).decode()}", "send": f"inline:{base64.b64encode(send).decode()}"}
        behind_nat = {"media": f"{FAR_HOST}:4000", "floor": f"{FAR_HOST}:4002", "nat": True, "ssrc": 11, "exclusive": True}
        unused = {"media": f"{FAR_HOST}:4010", "clear": True}
        legs = {
            "alice": {"user": user("alice"), "initiator": True, "priority": 7, "audio_ssrc": 111, "roc": 2, "peer": {**alice.hop(), **behind_nat}},
            "bob": {"user": user("bob"), "priority": 5, "queueing": True, "privacy": True, "emergency_allowed": False, "peer": bob.hop()},
            "carol": {"user": user("carol"), "listening": True, "dispatcher": True, "peer": {**carol.hop(), "allow_unencrypted": True}},
            "console": {"user": user("console"), "sdes": sdes, "peer": {line: console.hop()[line] for line in ("media", "floor")}},
            "recorder": {"clear": True, "receive_only": True, "peer": {"media": f"{FAR_HOST}:4020"}},
            "partner": {"receive_only": True, "media_key": "partner-gmk", "peer": unused},
        }
        floor = {f"t{number}_ms": LONGEST_TIMER_MS - number for number in (1, 2, 3, 4, 7, 8, 20)}
        floor |= {"c7": 4, "c20": 5, "queue_limit": 20, "preemptive_priority": 150, "default_priority": 1}
        floor |= {"request_acks": True, "list_of_ssrcs": False, "revoke_repeats": 6}
        self.long_timers = {name: value for name, value in floor.items() if name.endswith("_ms")}
        body = {"role": "controlling", "group": GROUP, "floor_control": True, "floor": floor, "idle_timeout_s": 0, "legs": legs}
        body |= {"media": {"mode": "verify", "keys": ["gmk"], "carry_roc": False}, "mbms": {"bearer": "city", "floor_key": "mkfc"}}
        ends = {("alice", "peer"): alice, ("bob", "peer"): bob, ("console", "peer"): console}
        self.call("group", body, ends)
        for name, end in (("bob", bob), ("carol", carol)):
            end.key = self.key(f"{name}-new-csk", mcptt.CSK)
            legs[name]["peer"]["floor_key"] = end.key.name
        self.call("group", body, ends)

        self.node.request("POST", "/v1/calls/group/floor/grant", {"leg": "console"})
        console.send("media", SdesEndpoint(suite, send, receive).protect(rtp(500, 44)))
        self.await_status("group", "legs", "console", "peer", "packets", "media_received")
        self.node.request("POST", "/v1/calls/group/floor/revoke", {"leg": "console"})
        alice.send("floor", Endpoint(alice.key.master(6)).protect(floor_message(mcptt.REQUEST, 11, (PRIORITY_FIELD, b"\x07\x00"))))
        self.await_status("group", "floor", "talkers", 0)
        voice = Endpoint(self.gmk.master(4, user("alice")))
        # Two wraps of the sequence number bring the stream to the leg's `roc`.
        packets = [voice.protect(rtp(index, 111)) for index in range(0, 140_001, 20_000)]
        alice.send("media", packets[-1])
        self.await_status("group", "legs", "alice", "peer", "packets", "media_received")
        bob.send("floor", Endpoint(bob.key.master(6)).protect(floor_message(mcptt.REQUEST, 12, (PRIORITY_FIELD, b"\x05\x00"))))
        self.await_status("group", "floor", "queue", 0)

    def play_private_call(self) -> None:
        """A relayed call, whose server leaves replay marks under the SPK."""
        pck = self.key("pck", mcptt.PCK)
        handset, server = self.far_end(self.key("dave-csk", mcptt.CSK)), self.far_end(self.spk)
        leg = {"user": user("dave"), "initiator": True, "peer": handset.hop(), "upstream": server.hop()}
        body = {"role": "participating", "media": {"mode": "verify", "keys": ["pck"]}, "legs": {"dave": leg}}
        self.call("private", body, {("dave", "peer"): handset, ("dave", "upstream"): server})
        handset.send("media", Endpoint(pck.master(0)).protect(rtp(1000, 21)))
        server.send("media", Endpoint(pck.master(1)).protect(rtp(2000, 22)))
        session = Endpoint(self.spk.master(6))
        seen, unseen = (session.protect(floor_message(mcptt.IDLE, 23)) for _ in range(2))
        server.send("floor", seen)
        self.inputs["srtcp"] = {"key": "spk", "ssrc": 23, "seen": seen.hex(), "unseen": unseen.hex()}
        for side, counter in (("peer", "media_received"), ("upstream", "media_received"), ("upstream", "floor_received")):
            self.await_status("private", "legs", "dave", side, "packets", counter)

    def play_preemption(self) -> None:
        """An emergency call whose talker is being revoked."""
        joining = {"implicit_request": True, "granted_in_answer": True}
        legs = {
            "dan": {"peer": {"media": f"{FAR_HOST}:4032", "clear": True}},
            "erin": {"user": user("erin"), **joining, "peer": {"media": f"{FAR_HOST}:4030", "clear": True}},
        }
        body = {"role": "controlling", "group": user("rescue"), "urgency": "emergency", "floor": self.long_timers, "legs": legs}
        self.call("revoking", body, {})
        self.await_status("revoking", "floor", "talkers", 0)
        self.node.request("POST", "/v1/calls/revoking/floor/revoke", {"leg": "erin"})

    def put_other_calls(self) -> None:
        """The settings that cannot be combined with those above."""
        group = {"role": "controlling", "group": user("flood")}
        media = {"mode": "verify", "keys": ["regroup", "gmk"], "short_mki": True, "carry_roc": True, "roc_rate": 4}
        self.call("multi-talker", {**group, "media": media, "urgency": "imminent_peril", "floor": {"max_talkers": 3}}, {})
        self.call("dual", {**group, "service": "mcvideo", "floor": {"dual": True}}, {})
        self.call("broadcast", {**group, "floor": {"broadcast": True, "audio_cut_in": True}}, {})
        legs = {}
        for number, (suite, length) in enumerate([("AES_CM_128_HMAC_SHA1_32", 30), ("AEAD_AES_128_GCM", 28), ("AEAD_AES_256_GCM", 44)]):
            keys = {way: f"inline:{base64.b64encode(os.urandom(length)).decode()}" for way in ("receive", "send")}
            legs[suite] = {"receive_only": True, "sdes": {"suite": suite, **keys}, "peer": {"media": f"{FAR_HOST}:{4040 + 2 * number}"}}
        self.call("Wache Süd", {**group, "floor_control": False, "media": {"mode": "verify", "keys": ["gmk"]}, "legs": legs}, {})
