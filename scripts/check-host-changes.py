#!/usr/bin/env python3
"""What a host does to a gateway: a multicast device is made again, a route goes, and keepalived
starts before the state folder exists. Needs root.

Debian packages: curl iproute2 keepalived
"""

import contextlib
import pathlib
import socket
import struct
import subprocess
import tempfile
import time

from lib import mcptt
from lib.gateway import Gateway, check
from lib.mcptt import FarEnd, rtp, text_of
from lib.namespaces import ADDRESSES, LINK, enter, host_pair, ip, returning_home

KEEPALIVED = pathlib.Path(__file__).parent.parent / "config/cluster/keepalived.conf"
GROUPS = [("239.1.1.1", "239.1.1.2"), ("ff3e::1", "ff3e::2")]


def eventually(name, holds):
    deadline = time.monotonic() + 20
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: {name}")
        time.sleep(0.02)
    print(f"ok: {name}", flush=True)


def add_radio_link(own, far):
    ip(f"link add radio netns {own} type veth peer radio netns {far}")
    for number, host in enumerate((own, far), 1):
        ip(f"-n {host} addr add 198.51.100.{number}/24 dev radio")
        ip(f"-n {host} addr add 2001:db8:1::{number}/64 dev radio nodad")
        ip(f"-n {host} link set radio up")


def join(group, port):
    receiver, device = mcptt.udp(group, port), socket.if_nametoindex("radio")
    if receiver.family == socket.AF_INET:
        request = socket.inet_aton(group) + struct.pack("@4xi", device)
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    else:
        request = socket.inet_pton(socket.AF_INET6, group) + struct.pack("@I", device)
        receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    receiver.settimeout(0.1)
    return receiver


def multicast_device_is_made_again(own, far, family):
    control, subchannel = GROUPS[family]
    add_radio_link(own, far)
    enter(far)
    handset, server = (FarEnd(host=ADDRESSES[1][family]) for _ in range(2))
    enter(own)
    with Gateway(f'network.bind = "{ADDRESSES[0][family]}"\nnetwork.multicast_interface = "radio"') as gateway:
        gateway.key("mkfc", mcptt.MKFC)
        bearer = {"tmgi": "000001", "control": text_of((control, 5000)), "subchannels": [text_of((subchannel, 5002))]}
        gateway.request("PUT", "/v1/bearers/city", bearer)
        call = {"role": "participating", "group": "sip:fire@example.org", "mbms": {"bearer": "city", "floor_key": "mkfc"}}
        gateway.call("fire", {"bob": {"peer": handset, "upstream": server}}, **call)
        indexes = iter(range(1, 1 << 16))

        def is_broadcast():
            with returning_home():
                enter(far)
                with join(subchannel, 5002) as receiver, contextlib.suppress(TimeoutError):
                    packet = rtp(next(indexes), 7)
                    server.send("media", packet)
                    return receiver.recv(2048) == packet
            return False

        eventually(f"voice reaches {subchannel}", is_broadcast)
        ip("link delete radio")
        server.send("media", rtp(next(indexes), 7))
        eventually("without the device, the log says so", lambda: 'cause="no_route"' in gateway.log.read_text())
        add_radio_link(own, far)
        eventually(f"voice reaches {subchannel} on the new device", is_broadcast)
    ip("link delete radio")


def far_end_has_no_route(own):
    enter(own)
    server = FarEnd(host=ADDRESSES[0][0])
    with Gateway(f'network.bind = "{ADDRESSES[0][0]}"') as gateway:
        hops = {"peer": {"media": "203.0.113.9:5000", "clear": True}, "upstream": server.hop()}
        reply = gateway.request("PUT", "/v1/calls/far", {"role": "participating", "legs": {"bob": hops}})
        server.local = reply["legs"]["bob"]["upstream"]["local"]
        for index in range(20):
            server.send("media", rtp(index, 7))

        def hop():
            return gateway.request("GET", "/v1/calls/far/status")["legs"]["bob"]["peer"]

        def log():
            return [line for line in gateway.log.read_text().splitlines() if "cannot send" in line]

        eventually("failed sends are counted on the hop", lambda: hop()["packets"]["send_failed"] == 20)
        check("none counts as sent", (hop()["packets"]["media_sent"], hop()["bytes_sent"]), (0, 0))
        check("the hop has the cause", hop()["last_send_failure"], "no_route")
        eventually("the log has it", log)
        check("in one line", ['destination=203.0.113.9:5000 call="far" leg="bob"' in line for line in log()], [True])


def keepalived_starts_first(own):
    enter(own)
    with tempfile.TemporaryDirectory() as folder, Gateway('metrics.listen = "127.0.0.1:9470"'):
        state, config, log = (pathlib.Path(folder, name) for name in ("state", "keepalived.conf", "log"))
        config.write_text(KEEPALIVED.read_text().replace("/var/lib/mcx-gateway", str(state)).replace("eth0", LINK))
        files = [f"--use-file={config}", f"--pid={folder}/main.pid", f"--vrrp_pid={folder}/vrrp.pid"]
        with log.open("w") as output:
            command = ["keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", *files]
            keepalived = subprocess.Popen(command, stdout=output, stderr=output)

        def claim(value):
            """Writes the file as a node does."""
            state.mkdir(exist_ok=True)
            (state / "draft").write_text(f"{value}\n")
            (state / "draft").rename(state / "vrrp-priority")

        def has_address():
            return "192.0.2.50" in ip(f"addr show dev {LINK}")

        try:
            eventually("keepalived has started", lambda: "gateway_alive) succeeded" in log.read_text())
            claim(100)
            eventually("the address follows a claim", has_address)
            claim(-254)
            eventually("and goes with it", lambda: not has_address())
        finally:
            keepalived.terminate()
            keepalived.wait()


with host_pair() as hosts:
    multicast_device_is_made_again(*hosts, 0)
    multicast_device_is_made_again(*hosts, 1)
    far_end_has_no_route(hosts[0])
    keepalived_starts_first(hosts[0])
