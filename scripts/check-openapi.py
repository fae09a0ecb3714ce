#!/usr/bin/env python3
"""Calls every operation of a real gateway, and holds each request, reply and event against its
OpenAPI document. A reply must have no field that the document lacks, and its integers must fit their
format, as they must in a generated client.

Debian packages: python3-jsonschema
"""

import http.client
import json
import os
import re
import subprocess
import tempfile
import urllib.request

import jsonschema

from lib import mcptt
from lib.gateway import BINARY, TOKEN, Gateway, check
from lib.mcptt import FarEnd, rtp

ALICE, SERVER, GROUP = "sip:alice@example.org", "sip:mcptt@example.org", "sip:fire@example.org"
HIGH_SSRC = 0xFFFF_FF00
AUTHORIZATION = {"Authorization": f"Bearer {TOKEN}"}

formats = jsonschema.FormatChecker(())
for bits in (32, 64):
    formats.checks(f"int{bits}")(lambda value, end=1 << bits - 1: not isinstance(value, int) or -end <= value < end)


class Api:
    def __init__(self, address):
        self.address = address
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{address}/v1/openapi.json") as reply:
            self.document = json.load(reply)
        self.untried = {(method, path) for path, item in self.document["paths"].items() for method in item}
        self.faults = set()

    def __call__(self, method, path, body=None, status=range(200, 300)):
        connection = http.client.HTTPConnection(self.address, timeout=60)
        connection.request(method, path, None if body is None else json.dumps(body), AUTHORIZATION)
        reply = connection.getresponse()
        text, place = reply.read().decode(), f"{method} {path}"
        if reply.status not in status:
            raise SystemExit(f"FAILED: {place}: {reply.status} {text}")
        operation = self.operation(method, path, reply.status)
        if body is not None and reply.status < 300 and method != "PATCH":
            self.validate(f"{place} request", body, operation["requestBody"]["content"]["application/json"]["schema"])
        described = operation["responses"].get(str(reply.status) if reply.status < 300 else "default")
        media_type = reply.getheader("Content-Type", "").split(";")[0]
        if described is None or (text and media_type not in described.get("content", {})):
            self.faults.add(f"{place}: {reply.status} with {media_type or 'no body'} is not in the document")
        elif media_type.endswith("json"):
            self.validate(place, json.loads(text), described["content"][media_type].get("schema", {}))
        return json.loads(text) if media_type.endswith("json") else text

    def operation(self, method, path, status):
        for template, item in self.document["paths"].items():
            if re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), path.split("?")[0]):
                if status < 300:
                    self.untried.discard((method.lower(), template))
                return item[method.lower()]
        raise SystemExit(f"FAILED: {path} is not in the document")

    def errors(self, value, schema):
        whole = {**schema, "components": self.document["components"]}
        return list(jsonschema.Draft202012Validator(whole, format_checker=formats).iter_errors(value))

    def validate(self, place, value, schema):
        for error in self.errors(value, schema):
            error = jsonschema.exceptions.best_match([error])
            self.faults.add(f"{place}: {error.json_path}: {error.message[:200]}")
        self.find_unknown_fields(place, value, [schema])

    def parts(self, value, schema):
        """The schema, and those that it is made of and that apply to the value."""
        yield schema
        if "$ref" in schema:
            yield from self.parts(value, self.document["components"]["schemas"][schema["$ref"].rsplit("/", 1)[1]])
        choices = [part for part in schema.get("oneOf", []) + schema.get("anyOf", []) if not self.errors(value, part)]
        for part in schema.get("allOf", []) + choices:
            yield from self.parts(value, part)

    def find_unknown_fields(self, place, value, schemas):
        parts = [part for schema in schemas for part in self.parts(value, schema)]
        if isinstance(value, list):
            for item in value:
                self.find_unknown_fields(f"{place}[]", item, [part["items"] for part in parts if "items" in part])
        elif isinstance(value, dict):
            for name, field in value.items():
                found = (part.get("properties", {}).get(name, part.get("additionalProperties")) for part in parts)
                if described := [schema for schema in found if isinstance(schema, dict)]:
                    self.find_unknown_fields(f"{place}.{name}", field, described)
                elif any("properties" in part for part in parts):
                    self.faults.add(f"{place}.{name} is not in the document")


def integers(value):
    """Every schema of an integer."""
    if isinstance(value, dict):
        if value.get("type") == "integer" or (isinstance(value.get("type"), list) and "integer" in value["type"]):
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for item in value:
            yield from integers(item)


def mikey_settings(folder):
    def kms(*words):
        return subprocess.run([BINARY, "kms", "--dir", folder, *words], check=True, stdout=subprocess.PIPE).stdout

    kms("init", "kms.example.org")
    with open(f"{folder}/keys.xml", "wb") as file:
        file.write(kms("keyset", "--token", json.loads(kms("add-user", SERVER))["token"]))
    return f"""
[mikey]
identity = "{SERVER}"
issuers.gmk = ["*"]
[[mikey.kms]]
uri = "kms.example.org"
role = "home"
files = ["{folder}/certificate.xml", "{folder}/keys.xml"]
"""


def keys_and_bearers(api):
    api("PUT", "/v1/keys/csk", {"generate": True, "purpose": "csk", "user": ALICE})
    api("PUT", "/v1/keys/gmk", {**mcptt.Key("gmk", mcptt.GMK).document(), "groups": [GROUP]})
    for name, purpose in (("mkfc", mcptt.MKFC), ("spare", mcptt.SPK), ("spare", mcptt.SPK)):
        api("PUT", f"/v1/keys/{name}", mcptt.Key(name, purpose).document())
    api("PATCH", "/v1/keys/spare", {"expires_at": "2001-01-01T00:00:00Z"})
    bm_sc = mcptt.udp()
    bearer = {"tmgi": "000001", "control": "239.1.1.1:5000", "mb2u": mcptt.text_of(bm_sc.getsockname())}
    subchannels = ["239.1.1.2:5002", {"media": "239.1.1.3:5002", "floor_port": 5004}]
    api("PUT", "/v1/bearers/city", {**bearer, "subchannels": subchannels})
    return bm_sc


def calls(api):
    alice, bob, handset, server = (FarEnd() for _ in range(4))
    hop = {**alice.hop(), "clear": False, "floor_key": "csk", "send_ssrc": HIGH_SSRC, "ssrc": HIGH_SSRC + 1}
    leg = {"user": ALICE, "peer": hop, "audio_ssrc": HIGH_SSRC + 2, "emergency_allowed": True}
    group = {"role": "controlling", "group": GROUP, "media": {"mode": "verify", "keys": ["gmk"]}}
    mbms = {"bearer": "city", "floor_key": "mkfc"}
    reply = api("PUT", "/v1/calls/fire", {**group, "mbms": mbms, "floor": {"t1_ms": 60000}, "legs": {"alice": leg}})
    api("PUT", "/v1/calls/fire", reply)
    api("PATCH", "/v1/calls/fire", {"floor": {"t2_ms": 60000}})
    api("PUT", "/v1/calls/fire/legs/bob", {"user": "sip:bob@example.org", "peer": bob.hop()})
    api("PATCH", "/v1/calls/fire/legs/bob", {"queueing": True})
    api("POST", "/v1/calls/fire/floor/grant", {"leg": "alice"})
    api("POST", "/v1/calls/fire/page")
    api("POST", "/v1/calls/fire/keepalive")
    legs = {"carol": {"peer": handset.hop(), "upstream": server.hop()}}
    relay = api("PUT", "/v1/calls/relay", {"role": "participating", "legs": legs})
    handset.local = relay["legs"]["carol"]["peer"]["local"]
    handset.send("media", b"junk")
    handset.send("media", rtp(1, HIGH_SSRC))
    server.media.recv(2048)
    for call in ("fire", "relay"):
        for part in ("", "/status", "/hops", "/legs"):
            api("GET", f"/v1/calls/{call}{part}")
    for path in ("calls", "calls?limit=1", "calls/fire/floor", "calls/fire/legs/bob", "overview", "nodes"):
        api("GET", f"/v1/{path}")
    for path in ("keys", "keys/csk", "keys/csk/use", "keys/spare/use", "bearers", "bearers/city"):
        api("GET", f"/v1/{path}")
    api("POST", "/v1/calls/fire/floor/revoke", {})
    api("POST", "/v1/calls/fire/emergency", {"leg": "alice"})
    api("DELETE", "/v1/calls/fire/emergency")
    county = {"partner": {"talker": {"member": [17], "user": ALICE}}, "peer": FarEnd().hop()}
    merged = {"temporary_group": True, "initialising": True}
    api("PUT", "/v1/calls/merged", {"role": "controlling", "floor": merged, "legs": {"county": county}})
    api("GET", "/v1/calls/merged/floor")
    api("PATCH", "/v1/calls/merged", {"floor": {"initialising": False}})
    floor = api("POST", "/v1/calls/merged/floor/grant", {"leg": "county", "member": [18]})
    assert [floor[part][0]["member"] for part in ("talkers", "queue")] == [[17], [18]], floor
    assert not api("POST", "/v1/calls/merged/floor/revoke", {"leg": "county", "member": [18]})["queue"]
    api("DELETE", "/v1/calls/merged")


def sessions(api):
    client = FarEnd()
    legs = {"dave": {"pre_established": True, "peer": {**client.hop(), "ice": {"ufrag": "them"}}}}
    api("PUT", "/v1/calls/dave", {"role": "participating", "legs": legs})
    connect = {"session": "sip:s@example.org", "type": "chat", "media_streams": {"audio": 1, "control": 2}}
    api("POST", "/v1/calls/dave/legs/dave/connect", connect)
    api("POST", "/v1/calls/dave/legs/dave/leave")
    api("POST", "/v1/calls/dave/legs/dave/disconnect", {}, status=[409])
    api("POST", "/v1/calls/dave/legs/dave/connect", connect)
    api("POST", "/v1/calls/dave/legs/dave/disconnect", {"cause": "inactivity"})
    for part in ("status", "hops"):
        api("GET", f"/v1/calls/dave/{part}")


def signalling(api):
    plain = f"<info><caller>{ALICE}</caller></info>"
    xml = api("POST", "/v1/xml/encrypt", {"key": "csk", "select": {"elements": ["caller"]}, "xml": plain})["xml"]
    signed = {"key": "csk", "bodies": [{"content_id": "info@example.org", "content": xml}]}
    signed["signatures"] = api("POST", "/v1/xml/sign", signed)["signatures"]
    api("POST", "/v1/xml/verify", signed)
    api("POST", "/v1/xml/reprotect", {**signed, "to": {"key": "csk"}})
    api("POST", "/v1/xml/decrypt", {"key": "csk", "xml": xml})
    regroup = {"gmk": "gmk", "group": "sip:flood@example.org", "seed": os.urandom(16).hex()}
    api("PUT", "/v1/keys/flood", {"id": "0b000002", "regroup": regroup})
    api("POST", "/v1/keys/flood/seed", {"members": [{"key": "csk"}]})


def mikey(api):
    api("PUT", "/v1/keys/sent", {"generate": True, "purpose": "gmk"})
    [sent] = api("POST", "/v1/mikey/send", {"key": "sent", "to": [SERVER]})["messages"]
    api("DELETE", "/v1/keys/sent")
    api("POST", "/v1/mikey/receive", {"name": "received", "message": sent["message"], "from": SERVER})
    checkpoint = {"creator": SERVER, "position": "from_client", "initiator": ["kms.other.example"], "receiver": "any"}
    api("POST", "/v1/mikey/redirect", {"checkpoint": checkpoint, "message": sent["message"]})
    api("GET", "/v1/mikey/status")


def refusals_and_the_end(api):
    api("GET", "/v1/calls/absent", status=[404])
    api("PUT", "/v1/calls/bad", {"role": "controlling", "media": {"keys": ["absent"]}}, status=[422])
    api("DELETE", "/v1/keys/csk", status=[409])
    for path in ("/healthz", "/readyz", "/metrics", "/v1/openapi.json"):
        api("GET", path)
    for path in ("calls/fire/legs/bob", "calls/fire", "bearers/city"):
        api("DELETE", f"/v1/{path}")
    api("POST", "/v1/drain", {"timeout_s": 600})


def events(api):
    """An ID that the gateway does not know brings every event so far."""
    connection = http.client.HTTPConnection(api.address, timeout=60)
    connection.request("GET", "/v1/events", headers={**AUTHORIZATION, "Last-Event-ID": "unknown"})
    stream = connection.getresponse()
    schema = api.operation("GET", "/v1/events", stream.status)["responses"]["200"]["content"]["text/event-stream"]["schema"]
    kinds = set()
    while "gateway.draining" not in kinds:
        line = stream.readline()
        if not line:
            raise SystemExit("FAILED: the events ended early")
        if line.startswith(b"data:"):
            event = json.loads(line[5:])
            kinds.add(event["type"])
            api.validate(event["type"], event, schema)
    print(f"events of {len(kinds)} types")


with tempfile.TemporaryDirectory() as work, Gateway(mikey_settings(f"{work}/kms")) as gateway:
    api = Api(gateway.address)
    check("the document needs no token, and names its server", api.document["servers"], [{"url": f"http://{gateway.address}"}])
    narrow = [it for it in integers(api.document) if it.get("format") != "int64" and it.get("maximum", 1 << 31) >= 1 << 31]
    check("every integer has a format that holds it", narrow, [])
    with keys_and_bearers(api):
        for part in (calls, sessions, signalling, mikey, refusals_and_the_end, events):
            part(api)
    check("every operation has been tried", sorted(api.untried), [])
    check("all agree with the document", sorted(api.faults), [])
