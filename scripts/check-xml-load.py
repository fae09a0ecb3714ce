#!/usr/bin/env python3
"""Sends a gateway many large XML requests at once, each within every limit, and checks its peak memory.
Then reports the CPU time that it takes to refuse forged signatures.
"""

import argparse
import base64
import collections
import concurrent.futures
import contextlib
import hashlib
import hmac
import http.client
import json
import os
import pathlib
import re

from lib import mcptt
from lib.gateway import TOKEN, Gateway, check

MAX_PEAK_MIB = 256
USER = "sip:alice@example.org"
KEY = {"key": "csk", "user": USER}
NAMESPACES = "".join(f' xmlns:p{n}="urn:{n}"' for n in range(60))
ELEMENTS = "<a/>" * 49_000


def post(gateway: Gateway, operation: str, body: bytes) -> int:
    with contextlib.closing(http.client.HTTPConnection(gateway.address, timeout=300)) as connection:
        connection.request("POST", f"/v1/xml/{operation}", body, {"Authorization": f"Bearer {TOKEN}"})
        response = connection.getresponse()
        response.read()
        return response.status


def encode(**fields: object) -> bytes:
    return json.dumps({**KEY, **fields}, separators=(",", ":")).encode()


def peak_mib(gateway: Gateway) -> int:
    status = pathlib.Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) >> 10


def cpu_ms(gateway: Gateway) -> float:
    fields = pathlib.Path(f"/proc/{gateway.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) * 1000 / os.sysconf("SC_CLK_TCK")


def flood(what: str, count: int, body: bytes, status: int) -> int:
    """Returns the peak memory of a new gateway that gets `count` copies of an `encrypt` request."""
    with Gateway("api.timeout_s = 120") as gateway, concurrent.futures.ThreadPoolExecutor(count) as clients:
        gateway.key("csk", mcptt.CSK)
        statuses = collections.Counter(clients.map(lambda _: post(gateway, "encrypt", body), range(count)))
        check(f"{count} requests with {what} are answered", statuses, {status: count})
        peak = peak_mib(gateway)
        print(f"peak memory: {peak} MiB")
        return peak


def with_canonical_transform(signatures: str, key: mcptt.Key) -> str:
    """An authentic signature whose reference has the body canonicalised (TS 33.180 F.1.4 for the key)."""
    transform = '<Transforms><Transform Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"></Transform></Transforms>'
    digest = base64.b64encode(hashlib.sha256(b"<r></r>").digest()).decode()
    reference = f'<Reference URI="cid:a">{transform}<DigestValue>{digest}</DigestValue></Reference>'
    signed_info = f'<SignedInfo xmlns="http://www.w3.org/2000/09/xmldsig#">{reference}</SignedInfo>'
    value = base64.b64encode(hmac.digest(integrity_key(key), signed_info.encode(), "sha256")).decode()
    return re.sub("<SignedInfo>.*</SignatureValue>", f"{signed_info}<SignatureValue>{value}</SignatureValue>", signatures)


def integrity_key(key: mcptt.Key) -> bytes:
    parameters = USER.encode(), key.id.to_bytes(4, "big")
    return mcptt.mac(key.key, b"\x52" + b"".join(it + len(it).to_bytes(2, "big") for it in parameters))[16:]


def refuse_forgeries(rounds: int) -> None:
    with Gateway() as gateway:
        key = gateway.key("csk", mcptt.CSK)
        bodies = [{"content_id": "a", "content": "<r/>"}]
        signatures = gateway.request("POST", "/v1/xml/sign", {**KEY, "bodies": bodies})["signatures"]
        canonical = with_canonical_transform(signatures, key)
        check("a signature with a transform holds", post(gateway, "verify", encode(bodies=bodies, signatures=canonical)), 204)
        padded = signatures.replace("<SignedInfo>", f"<SignedInfo{NAMESPACES}>{ELEMENTS}")
        swapped = [{"content_id": "a", "content": f"<r{NAMESPACES}>{ELEMENTS}</r>"}]
        forgeries = {
            "a padded SignedInfo": encode(bodies=bodies, signatures=padded),
            "another body under an authentic signature": encode(bodies=swapped, signatures=canonical),
        }
        for what, body in forgeries.items():
            before = cpu_ms(gateway)
            check(f"{what} is refused", {post(gateway, "verify", body) for _ in range(rounds)}, {403})
            print(f"CPU time for {len(body) // 1000} kB: {(cpu_ms(gateway) - before) / rounds:.1f} ms")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--requests", type=int, default=24, help="at once, up to 256")
parser.add_argument("--rounds", type=int, default=5, help="for each forgery")
arguments = parser.parse_args()
tree = "<r>" + "<a b='' c='' d=''/>" * 49_000 + "</r>"
peaks = [
    flood("a large tree", arguments.requests, encode(xml=tree), 200),
    flood("a long list", arguments.requests, encode(xml="<r/>", select={"elements": ["a"] * 250_000}), 422),
]
refuse_forgeries(arguments.rounds)
check(f"memory stays under {MAX_PEAK_MIB} MiB", [peak for peak in peaks if peak > MAX_PEAK_MIB], [])
