#!/usr/bin/env python3
"""Checks that any node of a cluster answers ng commands for any dialog, also after the dialog's node has died.

Needs root. Debian packages: etcd-client etcd-server iproute2
"""

import re

from lib import ng
from lib.cluster import Etcd, Network, Node, wait_for
from lib.gateway import check
from lib.namespaces import returning_home


def sdp(port):
    return f"v=0\r\nc=IN IP4 127.0.0.2\r\nm=audio {port} RTP/AVP 0\r\n"


def ports(reply):
    return re.findall(r"m=audio (\d+)", reply["sdp"])


def start(network, name, port):
    settings = f'ng.listen = "127.0.0.1:{port}"\nng.allow_clear = true\ncluster.timeout_ms = 10000\n'
    return Node.on_loopback(network, name, settings).start(), ng.Client(("127.0.0.1", port))


def main():
    with returning_home(), Network() as network:
        Etcd(network, ["127.0.0.1"])
        a, ask_a = start(network, "a", 2223)
        b, ask_b = start(network, "b", 2224)
        relay = {"call_id": "1/x@example.org", "from_tag": "caller"}
        offered = ask_a.command("offer", sdp=sdp(5000), **relay)
        check("a repeated offer at another node gets the same SDP", ask_b.command("offer", sdp=sdp(5000), **relay), offered)
        answered = ask_b.command("answer", sdp=sdp(6000), to_tag="callee", **relay)
        check("the call stays on the node that was asked first", b.request("GET", "/v1/calls/1%2Fx@example.org")["node"], "a")

        members = [{"call_id": f"member-{number}", "from_tag": "m"} for number in range(3)]
        for member, client in zip(members, (ask_a, ask_b, ask_b), strict=True):
            client.command("offer", sdp=sdp(7000), mcx_call="fire", **member)
        check("members who ask different nodes are in one call", len(b.request("GET", "/v1/calls/fire")["legs"]), 3)
        check("a member's statistics are found without the call's name", "totals" in ask_b.command("query", **members[0]), True)
        check("and so is its leg", "totals" in ask_b.command("delete", **members[0]), True)
        check("an unknown call is unknown on all nodes", "warning" in ask_b.command("delete", **members[0]), True)

        a.kill()
        wait_for("b to take the calls over", lambda: b.metrics()["mcx_calls"] == 2, 60)
        again = ask_b.command("offer", sdp=sdp(6010), call_id=relay["call_id"], from_tag="callee", to_tag="caller")
        check("after a takeover, a re-INVITE keeps its ports", ports(again), ports(answered))
        for dialog in relay, *members[1:]:
            ask_b.command("delete", **dialog)
        check("and the calls end with their last legs", b.request("GET", "/v1/calls")["items"], [])


main()
