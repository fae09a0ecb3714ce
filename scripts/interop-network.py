#!/usr/bin/env python3
"""Between two network namespaces: IP multicast is received and opens under libsrtp, and every send
path is marked with the DSCP, over IPv4, IPv6 and v4-mapped addresses. Needs root.

Debian packages: gcc iproute2 libsrtp2-dev
"""

import socket
import struct
import sys

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint
from lib.mcptt import FarEnd, floor_message, rtp, text_of
from lib.namespaces import ADDRESSES, LINK, enter, host_pair

EXPEDITED = 0xB8
IP_RECVTOS = 13
GROUPS = [("239.1.1.1", "239.1.1.2"), ("ff3e::1", "ff3e::2")]


def marked(receiver):
    option = (socket.IPPROTO_IP, IP_RECVTOS) if receiver.family == socket.AF_INET else (socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS)
    receiver.setsockopt(*option, 1)
    return receiver


def receive(receiver, classes):
    packet, [(_, _, traffic_class)], _, _ = receiver.recvmsg(2048, 64)
    classes.append(int.from_bytes(traffic_class, sys.byteorder))
    return packet


def join(group, port):
    receiver, link = marked(mcptt.udp(group, port)), socket.if_nametoindex(LINK)
    if receiver.family == socket.AF_INET:
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + struct.pack("@4xi", link))
    else:
        receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, socket.inet_pton(socket.AF_INET6, group) + struct.pack("@I", link))
    return receiver


def run(name, settings, family, own, far):
    enter(far)
    host, (control, subchannel) = ADDRESSES[1][family], GROUPS[family]
    handset, server, bm_sc = FarEnd(host=host), FarEnd(host=host), marked(mcptt.udp(host))
    on_control, on_subchannel = join(control, 5000), join(subchannel, 5002)
    marked(handset.media), marked(handset.floor)
    enter(own)
    with Gateway(settings) as gateway:
        mscck, mkfc, classes = gateway.key("mscck", mcptt.MSCCK), gateway.key("mkfc", mcptt.MKFC), []
        bearer = {"tmgi": "000001", "mscck": "mscck", "control": text_of((control, 5000)), "subchannels": [text_of((subchannel, 5002))]}
        gateway.request("PUT", "/v1/bearers/city", bearer)
        call = {"role": "participating", "group": "sip:fire@example.org", "mbms": {"bearer": "city", "floor_key": "mkfc"}}
        gateway.call("fire", {"bob": {"peer": handset, "upstream": server}}, **call)
        taken = floor_message(mcptt.TAKEN, 2, (4, b"sip:alice@example.org"), (8, b"\0\1"))
        server.send("floor", taken)
        check(f"{name}: Map Group To Bearer", Endpoint(mscck.master(7)).unprotect(receive(on_control, classes))[8:12], b"MCMC")
        check(f"{name}: Floor Taken", Endpoint(mkfc.master(7)).unprotect(receive(on_subchannel, classes))[8:], taken[8:])
        server.send("media", rtp(1, 7))
        check(f"{name}: voice", [receive(on_subchannel, classes), receive(handset.media, classes)], [rtp(1, 7)] * 2)
        receive(handset.floor, classes)
        gateway.request("PUT", "/v1/bearers/city", {**bearer, "mb2u": text_of(bm_sc.getsockname())})
        receive(bm_sc, classes)
        check(f"{name}: DSCP on multicast, unicast and MB2-U", classes, [EXPEDITED] * 6)
    on_control.close(), on_subchannel.close()


with host_pair() as hosts:
    ipv4, ipv6 = ADDRESSES[0]
    interface = f'network.multicast_interface = "{LINK}"'
    run("IPv4", f'network.bind = "{ipv4}"', 0, *hosts)
    run("IPv6", f'network.bind = "{ipv6}"\n{interface}', 1, *hosts)
    run("v4-mapped", f'network.bind = "::"\nnetwork.advertise = "{ipv4}"\n{interface}', 0, *hosts)
