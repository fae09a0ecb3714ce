#!/usr/bin/env python3
"""Healthy hops lose nothing beside 500 members that are absent from the LAN, or behind a link of
128 kbit/s, although all share one port with Linux's usual send buffer. Needs root.

Debian packages: iproute2
"""

import socket
import subprocess
import sys
import time

from lib.gateway import Gateway, check
from lib.mcptt import FarEnd, address_of, rtp, text_of
from lib.namespaces import ADDRESSES, enter, host_pair, ip, returning_home

MEMBERS = 500
# Voice for 3.5 s, since the kernel gives up on a neighbour after 3 s and then starts again.
PACKETS = 175
INTERVAL = 0.02
EXPEDITED = 0xB8
IP_RECVTOS = 13
FAILED = 'mcx_packets_unsent_total{reason="send_failed"}'
SETTINGS = """
network.workers = 1
network.hops_per_port = 1024
network.socket_buffer_bytes = 212992
"""


def add_lan():
    """A network on which nobody answers."""
    ip("link add lan type veth peer nobody")
    ip("addr add 198.18.0.1/16 dev lan")
    ip("addr add 2001:db8:1::1/64 dev lan nodad")
    ip("link set lan up")
    ip("link set nobody up")


def absent_members(family):
    add_lan()
    hosts = ((f"198.18.{1 + n // 250}.{1 + n % 250}", f"2001:db8:1::{n + 2:x}") for n in range(MEMBERS))
    return [text_of((host[family], 5000)) for host in hosts]


def slow_members(family):
    """The link's queue has room for more packets than the send buffer, as Linux's default one has."""
    add_lan()
    router = ("198.18.0.2", "2001:db8:1::2")[family]
    ip(f"neigh add {router} lladdr 02:00:00:00:00:02 dev lan")
    subprocess.run(["tc", "qdisc", "add", "dev", "lan", "root", "tbf", "rate", "128kbit", "burst", "1600", "limit", "150000"], check=True)
    return [text_of((router, 5000 + 2 * n)) for n in range(MEMBERS)]


def listener(host):
    far_end = FarEnd(host=host)
    if far_end.media.family == socket.AF_INET:
        far_end.media.setsockopt(socket.IPPROTO_IP, IP_RECVTOS, 1)
    else:
        far_end.media.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    return far_end


def hear(far_end):
    """The next packet, with its source and traffic class."""
    try:
        packet, [(_, _, traffic_class)], _, source = far_end.media.recvmsg(2048, 64)
    except TimeoutError:
        return None
    return packet, source[:2], int.from_bytes(traffic_class, sys.byteorder)


def talk(name, talker, server, listeners):
    """Each packet is awaited before the next, so that a busy machine loses none by itself."""
    start = time.monotonic()
    for index in range(PACKETS):
        time.sleep(max(0, start + index * INTERVAL - time.monotonic()))
        packet = rtp(index, 7, bytes(72))
        talker.send("media", packet)
        server.send("media", packet)
        for far_end in listeners:
            expected = packet, address_of(far_end.local["media"]), EXPEDITED
            if (heard := hear(far_end)) != expected:
                raise SystemExit(f"FAILED: {name}: packet {index}: expected {expected}, found {heard}")
    print(f"ok: {name}: {PACKETS} of {PACKETS} packets, each from the hop's own port and with its DSCP")


def run(name, troubled_members, family, bind):
    with returning_home(), host_pair() as (own, far):
        enter(far)
        talker, member, handset, server = (listener(ADDRESSES[1][family]) for _ in range(4))
        enter(own)
        addresses = troubled_members(family)
        with Gateway(SETTINGS + bind) as gateway:
            troubled = {f"m{n}": {"peer": {"media": at, "clear": True}} for n, at in enumerate(addresses)}
            legs = {"alice": {"peer": talker.hop()}, **troubled, "zoe": {"peer": member.hop()}}
            group = gateway.request("PUT", "/v1/calls/fire", {"role": "controlling", "floor_control": False, "legs": legs})
            talker.local, member.local = (group["legs"][leg]["peer"]["local"] for leg in ("alice", "zoe"))
            gateway.call("other", {"carol": {"peer": handset, "upstream": server}}, role="participating")
            ports = {leg["peer"]["local"]["media"] for leg in group["legs"].values()}
            check(f"{name}: all share one port", ports, {handset.local["media"]})

            talk(name, talker, server, [member, handset])
            hops = {leg: it["peer"] for leg, it in gateway.request("GET", "/v1/calls/fire/status")["legs"].items()}
            metrics = gateway.metrics()
            check(f"{name}: the send buffer was full", metrics["mcx_send_buffer_overflows_total"] > 0, True)
            counts = {leg: (it["packets"]["media_sent"], it["packets"]["send_failed"]) for leg, it in hops.items()}
            check(f"{name}: the healthy hop's counts", counts["zoe"], (PACKETS, 0))
            check(f"{name}: each packet is sent or failed", {sum(counts[leg]) for leg in troubled}, {PACKETS})
            check(f"{name}: failures are on their hops", sum(failed for _, failed in counts.values()), metrics[FAILED])
            if troubled_members is slow_members:
                causes = {hops[leg]["last_send_failure"] for leg, (_, failed) in counts.items() if failed}
                check(f"{name}: the cause", causes, {"queue_full"})
                lines = gateway.log.read_text().count('cause="queue_full"')
                check(f"{name}: {metrics[FAILED]:.0f} failures make few log lines", 1 <= lines <= 10, True)


ipv4, ipv6 = ADDRESSES[0]
dual_stack = f'network.bind = "::"\nnetwork.advertise = ["{ipv4}", "{ipv6}"]'
run("absent, IPv4", absent_members, 0, f'network.bind = "{ipv4}"')
run("absent, IPv6 on a wildcard", absent_members, 1, dual_stack)
run("slow link, IPv4 on a wildcard", slow_members, 0, dual_stack)
run("slow link, IPv6", slow_members, 1, f'network.bind = "{ipv6}"\nnetwork.segmentation_offload = true')
