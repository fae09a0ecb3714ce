#!/usr/bin/env python3
"""Debian's libsrtp protects and opens the packets on both sides of the running binary, and tshark
decodes the floor messages and checks the MB2-U checksums.

Debian packages: gcc libsrtp2-dev tshark
"""

import struct
import subprocess

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint
from lib.mcptt import FarEnd, floor_message, rtp

ALICE, BOB, GROUP = "sip:alice@example.org", "sip:bob@example.org", "sip:fire@example.org"
RAW_IP = 101


def tshark(packets, *fields):
    """`packets` are IPv4 or IPv6 packets."""
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, RAW_IP)
    capture += b"".join(struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet for packet in packets)
    command = "tshark -r - -d udp.port==9,rtcp -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -T fields".split()
    lines = subprocess.run(command + [f"-e{field}" for field in fields], input=capture, capture_output=True, check=True).stdout
    return [line.split("\t") for line in lines.decode().splitlines()]


def in_udp(payload):
    checksum = 0xFFFF - (0x4500 + 28 + len(payload) + 0x4011)
    return struct.pack("!BBHIBBH8xHHHH", 0x45, 0, 28 + len(payload), 0, 64, 17, checksum, 9, 9, 8 + len(payload), 0) + payload


def pass_floor(sender, sending, receiver, receiving, message, key=0):
    """Whether the message arrives as it was, but for the gateway's SSRC."""
    sender.send("floor", sending.protect(message, key))
    return receiving.unprotect(receiver.floor.recv(2048)) == message[:4] + struct.pack("!I", receiver.local["ssrc"]) + message[8:]


def pass_voice(sender, receiver, master, carries_roc):
    """Whether a burst across a wrap of the sequence number arrives unchanged and opens."""
    ends, intact = Endpoint(master), True
    for index in range(65500, 65600):
        packet = ends.protect(rtp(index, 77))
        roc = struct.pack("!I", index >> 16) if carries_roc else b""
        sender.send("media", packet + roc)
        intact &= receiver.media.recv(2048) == packet + roc and ends.unprotect(packet) == rtp(index, 77)
    return intact


def relay(gateway):
    gmk, pck, csk, next_csk, spk = map(gateway.key, ["gmk", "pck", "csk", "next", "spk"], [0, 1, 2, 2, 3])
    handset, server = FarEnd(csk), FarEnd(spk)
    legs = {"alice": {"user": ALICE, "initiator": True, "peer": handset, "upstream": server}}
    gateway.call("relay", legs, role="participating", group=GROUP, media={"mode": "verify", "keys": ["gmk"]})
    at_handset, at_server = Endpoint(csk.master(6), next_csk.master(6)), Endpoint(spk.master(6))
    request, granted = floor_message(mcptt.REQUEST, 1, (0, b"\5\0"), (99, b"new")), floor_message(mcptt.GRANTED, 2, (1, b"\0\x1e"))
    check("Floor Request from the CSK to the SPK", pass_floor(handset, at_handset, server, at_server, request), True)
    check("Floor Granted from the SPK to the CSK", pass_floor(server, at_server, handset, at_handset, granted), True)
    check("group voice with an 8-octet MKI and a carried ROC", pass_voice(handset, server, gmk.master(4, ALICE), True), True)
    check("an unannounced talker's voice", pass_voice(server, handset, gmk.master(4, BOB), True), True)

    handset.key = next_csk
    gateway.call("relay", legs, role="participating", media={"mode": "verify", "keys": ["pck"]})
    check("the former CSK, then the new one", [pass_floor(handset, at_handset, server, at_server, request, key) for key in (0, 1)], [True] * 2)
    check("private voice from the initiator", pass_voice(handset, server, pck.master(0), False), True)
    check("private voice from the receiver", pass_voice(server, handset, pck.master(1), False), True)
    report = struct.pack("!BBHI20x", 0x80, 200, 6, 1)
    handset.send("media", at_handset.protect(report, 1))
    check("a sender report", at_server.unprotect(server.media.recv(2048))[8:], report)


class Release18End(FarEnd):
    """It has an RTCP socket, and asks for the SSRC that its own reports bear."""

    def __init__(self, key, wanted):
        super().__init__(key)
        self.rtcp, self.wanted = mcptt.udp(), wanted

    def hop(self):
        return {**super().hop(), "rtcp": mcptt.text_of(self.rtcp.getsockname()), "send_ssrc": self.wanted}


def release_18(gateway):
    csk, spk = gateway.key("csk-18", mcptt.CSK), gateway.key("spk-18", mcptt.SPK)
    handset, server = Release18End(csk, 3000000001), Release18End(spk, 3000000002)
    # libsrtp keeps one replay window for an SSRC, so it would refuse an index that came again in the second call.
    at_handset, at_server = Endpoint(csk.master(6)), Endpoint(spk.master(6))
    for call in ("first", "second"):
        gateway.call(call, {"alice": {"peer": handset, "upstream": server}}, role="participating", group=GROUP)
        media, rtcp = (mcptt.address_of(handset.local[line])[1] for line in ("media", "rtcp"))
        check(f"{call} call: an even port, and the next for RTCP", (media % 2, rtcp - media), (0, 1))
        check(f"{call} call: each side gets the SSRC that it asked for", [end.local["ssrc"] for end in (handset, server)], [3000000001, 3000000002])
        request = floor_message(mcptt.REQUEST, handset.local["receive_ssrc"], (0, b"\5\0"))
        granted = floor_message(mcptt.GRANTED, server.local["receive_ssrc"], (1, b"\0\x1e"))
        check(f"{call} call: Floor Request", pass_floor(handset, at_handset, server, at_server, request), True)
        check(f"{call} call: Floor Granted", pass_floor(server, at_server, handset, at_handset, granted), True)
        for sender, sending, receiver, receiving in (handset, at_handset, server, at_server), (server, at_server, handset, at_handset):
            report = struct.pack("!BBHI20x", 0x80, 200, 6, sender.wanted)
            sender.send("rtcp", sending.protect(report))
            check(f"{call} call: a report between the RTCP ports", receiving.unprotect(receiver.rtcp.recv(2048))[8:], report)
        gateway.request("DELETE", f"/v1/calls/{call}")


def arbitrate(gateway):
    ends = [FarEnd(gateway.key(f"member{number}", mcptt.CSK)) for number in range(3)]
    sessions = [Endpoint(end.key.master(6)) for end in ends]
    legs = {str(n): {"user": user, "priority": 255, "queueing": n == 1, "peer": ends[n]} for n, user in enumerate([ALICE, BOB, "sip:c@example.org"])}
    gateway.call("group", legs, role="controlling", group=GROUP, floor={"c7": 1, "c20": 1, "t1_ms": 60000})
    heard = []

    def step(sender, subtype, priority, *answers):
        ends[sender].send("floor", sessions[sender].protect(floor_message(subtype, 10 + sender, (0, bytes([priority, 0])))))
        for receiver, wanted in answers:
            while (message := sessions[receiver].unprotect(ends[receiver].floor.recv(2048)))[0] & 15 != wanted:
                pass
            heard.append(in_udp(message))

    step(0, mcptt.REQUEST, 5, (0, mcptt.GRANTED), (1, mcptt.TAKEN))
    step(2, mcptt.REQUEST, 5, (2, mcptt.DENY))
    step(1, mcptt.REQUEST, 5, (1, mcptt.QUEUE_POSITION))
    step(1, mcptt.REQUEST, 250, (0, mcptt.REVOKE))
    step(0, mcptt.RELEASE, 0, (1, mcptt.GRANTED))
    step(1, mcptt.RELEASE, 0, (2, mcptt.IDLE))
    names = ["duration", "priority", "rej_cause.floor_deny", "rej_cause.floor_revoke", "queue_pos_inf"]
    rows = tshark(heard, "rtcp.app.name", "rtcp.app.subtype", "rtcp.mcptt.granted_partys_id", "_ws.expert", *(f"rtcp.app_data.mcptt.{name}" for name in names))
    expected = ["MCPT 1 30 5", f"MCPT 2 {ALICE}", "MCPT 3 1", "MCPT 9 1", "MCPT 6 4", "MCPT 1 30 250", "MCPT 5"]
    check("tshark reads Granted, Taken, Deny, Queue Position Info, Revoke and Idle", [" ".join(filter(None, row)) for row in rows], expected)


def broadcast(gateway, name, control, subchannel, source):
    mscck, mkfc, bm_sc = gateway.key(f"{name}-mscck", mcptt.MSCCK), gateway.key(f"{name}-mkfc", mcptt.MKFC), mcptt.udp()
    bearer = {"tmgi": "00000100f110", "mscck": mscck.name, "control": control, "subchannels": [subchannel], "source": source, "t16_ms": 60000}
    gateway.request("PUT", f"/v1/bearers/{name}", {**bearer, "mb2u": mcptt.text_of(bm_sc.getsockname())})
    server = FarEnd()
    legs = {"bob": {"listening": True, "peer": FarEnd(), "upstream": server}}
    gateway.call(name, legs, role="participating", group=GROUP, mbms={"bearer": name, "floor_key": mkfc.name})
    taken = floor_message(mcptt.TAKEN, 2, (4, ALICE.encode()), (8, b"\0\1"))
    server.send("floor", taken)
    packets = [bm_sc.recv(2048), bm_sc.recv(2048)]
    server.send("media", rtp(1, 77, b"odd"))
    packets.append(bm_sc.recv(2048))
    payloads = [packet[48 if ":" in source else 28:] for packet in packets]
    mapping = Endpoint(mscck.master(7)).unprotect(payloads[0])
    check(f"{name}: Map Group To Bearer under the MSCCK", (mapping[8:12], GROUP.encode() in mapping), (b"MCMC", True))
    # tshark knows these messages only by their earlier name, and the group only by its earlier field ID.
    fields = [f"rtcp.app_data.mccp.{field}" for field in ("tmgi", name, "media_port_no")]
    found = tshark([in_udp(mapping.replace(b"MCMC", b"MCCP"))], *fields)
    check(f"{name}: tshark reads it", found, [["00000100f110", mcptt.address_of(subchannel)[0], "5002"]])
    check(f"{name}: Floor Taken under the MKFC", Endpoint(mkfc.master(7)).unprotect(payloads[1])[8:], taken[8:])
    rows = tshark(packets, "udp.checksum.status", "udp.dstport", "ipv6.tclass.dscp" if ":" in source else "ip.checksum.status")
    check(f"{name}: tshark finds the inner headers good", rows, [["1", port, "46" if ":" in source else "1"] for port in ("5000", "5002", "5002")])


with Gateway() as running:
    relay(running)
    release_18(running)
    arbitrate(running)
    broadcast(running, "ipv4", "239.1.1.1:5000", "239.1.1.2:5002", "192.0.2.1")
    broadcast(running, "ipv6", "[ff3e::1]:5000", "[ff3e::2]:5002", "2001:db8::1")
    check("nothing was refused", [series for series, count in running.metrics().items() if "dropped" in series and count], [])
