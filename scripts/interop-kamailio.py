#!/usr/bin/env python3
"""Runs the set-ups of config/kamailio unchanged. SIPp signals, libsrtp protects the media, and the gateway is
killed in mid-call. Then baresip phones listen for each other's tone.

All of it runs in a network namespace of its own. Arguments choose cases by name.

Debian packages: baresip-core gcc iproute2 kamailio libsrtp2-dev sip-tester
"""

import base64
import itertools
import os
import pathlib
import re
import struct
import subprocess
import sys
import tempfile

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint, SdesEndpoint
from lib.mcptt import floor_message, rtp, udp
from lib.sip import PROXY, ROOT, Agent, Phone, kamailio, wait_until

SUITE = "AES_CM_128_HMAC_SHA1_80"
CODEC = "a=rtpmap:96 AMR-WB/16000/1\na=fmtp:96 mode-change-capability=2;max-red=0\n"
INFO = '<mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"/>'
indexes = itertools.count(1)


def start_gateway(allow_clear=False):
    shipped = (ROOT / "config/kamailio/gateway.toml").read_text().partition("[state]")[0]
    return Gateway(shipped.replace("allow_clear = false", f"allow_clear = {str(allow_clear).lower()}"))


def crash(gateway):
    gateway.kill()
    gateway.spawn()
    gateway.await_ready()


def multipart(sdp):
    """The line end before a boundary belongs to the boundary, so the SDP has no last one."""
    parts = f"--part\nContent-Type: application/sdp\n\n{sdp}"
    parts += f"--part\nContent-Type: application/vnd.3gpp.mcptt-info+xml\n\n{INFO}\n--part--\n"
    return parts, "multipart/mixed;boundary=part"


class Station:
    """The media of a handset or a server. It knows the gateway only from the SDP that it has got."""

    def __init__(self, user, key, floor_ssrc, parameters):
        self.uri, self.control = f"sip:{user}@example.org", Endpoint(key.master(6))
        self.floor_ssrc, self.parameters, self.version, self.remote = floor_ssrc, parameters, 0, ""
        self.move()

    def move(self):
        self.media, self.rtcp, self.floor = udp(), udp(), udp()
        self.version += 1

    def sdp(self):
        media, rtcp, floor = (line.getsockname()[1] for line in (self.media, self.rtcp, self.floor))
        return (
            f"v=0\no=- 1 {self.version} IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\n"
            f"m=audio {media} RTP/SAVP 96\ni=speech\n{CODEC}a=rtcp:{rtcp}\n"
            f"m=application {floor} udp MCPTT\na=fmtp:MCPTT mc_floor_ssrc={self.floor_ssrc};{self.parameters}\n"
        )

    def number(self, before):
        return int(re.search(before + r"(\d+)", self.remote)[1])

    def say(self, subtype):
        message = floor_message(subtype, self.number("mc_floor_ssrc="))
        self.floor.sendto(self.control.protect(message), ("127.0.0.1", self.number("m=application ")))

    def expect(self, subtype):
        """Like a Release 18 client, it takes only messages with the SSRC that it has asked for."""
        while True:
            packet, source = self.floor.recvfrom(2048)
            message = self.control.unprotect(packet)
            assert source[1] == self.number("m=application ")
            if message[0] & 15 == subtype and message[4:8] == struct.pack("!I", self.floor_ssrc):
                return message

    def talk(self, gmk, ssrc):
        """Returns the packet as it was before it was protected. Its ROC, 0, goes behind it."""
        plain = rtp(next(indexes), ssrc)
        packet = Endpoint(gmk.master(4, self.uri)).protect(plain) + bytes(4)
        self.media.sendto(packet, ("127.0.0.1", self.number("m=audio ")))
        return plain

    def hear(self, gmk, talker):
        return Endpoint(gmk.master(4, talker)).unprotect(self.media.recv(2048)[:-4])


def sdp_in(message):
    return message.body[message.body.index("v=0") :].partition("--part")[0].strip()


def negotiate(caller, calling, callee, called, body=None):
    """One INVITE through the relay. Returns it as the callee got it."""
    with callee.expecting("answer", called.sdp()) as received:
        reply = caller.invite(*(body or [calling.sdp()]))
    calling.remote, called.remote = sdp_in(reply), sdp_in(received[0])
    return received[0]


def check_relayed(when, handset, server, gmk):
    handset.say(mcptt.REQUEST)
    server.expect(mcptt.REQUEST)
    server.say(mcptt.GRANTED)
    handset.expect(mcptt.GRANTED)
    for talker, listener in (handset, server), (server, handset):
        spoken = talker.talk(gmk, 7)
        assert listener.hear(gmk, talker.uri) == spoken
    print(f"ok: floor control from CSK to SPK, and voice, both ways {when}")


def call_names(gateway):
    return [call["name"] for call in gateway.request("GET", "/v1/calls")["items"]]


def relay(folder):
    with start_gateway() as gateway, kamailio("relay.cfg"):
        gmk = mcptt.Key("gmk", mcptt.GMK)
        handset = Station("alice", gateway.key("alice-csk", mcptt.CSK), 3000000001, "mc_queueing;mc_priority=5")
        server = Station("mcptt", gateway.key("spk", mcptt.SPK), 3000000002, "mc_priority=3")

        def agents(user="alice"):
            alice, mcptt = Agent(user, "127.0.0.1:5070", folder), Agent("mcptt", "127.0.0.2:5060", folder)
            return alice, mcptt

        def hang_up(agent, other):
            with other.expecting("accept-bye"):
                agent.bye()
            check("a BYE ends the call", call_names(gateway), [])

        alice, core = agents()
        alice.dial("sip:mcptt@example.org")
        invite = negotiate(alice, handset, core, server, multipart(handset.sdp()))
        check("the XML part is untouched", INFO in invite.body, True)
        check("the server's priority reaches the handset", handset.number("mc_priority="), 3)
        check("the API shows the call", call_names(gateway), [alice.call_id])
        check_relayed("after the INVITE", handset, server, gmk)
        first = handset.remote, server.remote

        handset.move()
        negotiate(alice, handset, core, server)
        check_relayed("after a re-INVITE that moves the handset", handset, server, gmk)
        crash(gateway)
        check_relayed("after kill -9", handset, server, gmk)
        server.move()
        negotiate(core, server, alice, handset)
        check_relayed("after a re-INVITE from the server", handset, server, gmk)
        check("our SDP has never changed, nor its version", (handset.remote, server.remote), first)
        with core.expecting("refuse"):
            alice.invite(handset.sdp())
        check_relayed("after a re-INVITE that failed", handset, server, gmk)
        hang_up(core, alice)

        alice, core = agents()
        core.dial("sip:alice@127.0.0.1:5070")
        with alice.expecting("answer", handset.sdp()) as received:
            reply = core.invite("", ack=server.sdp())
        handset.remote, server.remote = sdp_in(received[-1]), sdp_in(reply)
        check_relayed("in a call from the server, with the offer in the 200", handset, server, gmk)
        hang_up(alice, core)

        alice, core = agents()
        alice.dial("sip:mcptt@example.org")
        with core.expecting("refuse"):
            alice.invite(handset.sdp())
        check("a call that fails leaves nothing", call_names(gateway), [])
        stranger, _ = agents("stranger")
        stranger.dial("sip:mcptt@example.org")
        check("a user without a key is refused", stranger.invite(handset.sdp()).status, 488)
        stranger, core = agents("stranger")
        stranger.dial("sip:mcptt@example.org")
        with core.expecting("answer", server.sdp()) as received:
            reply = stranger.invite("", ack=handset.sdp())
        ports = re.findall(r"m=\w+ (\d+)", reply.body + received[-1].body)
        check("and gets no media by leaving the offer to the server", ports, ["0"] * 4)


class Console:
    """A SIP phone with SDES."""

    def __init__(self):
        self.media, self.key = udp(), os.urandom(30)

    def sdp(self, codec=f"96\n{CODEC}"):
        crypto = f"a=crypto:1 {SUITE} inline:{base64.b64encode(self.key).decode()}\n"
        return f"v=0\nc=IN IP4 127.0.0.1\nm=audio {self.media.getsockname()[1]} RTP/SAVP {codec}{crypto}"

    def accept(self, answer):
        self.srtp = SdesEndpoint(SUITE, base64.b64decode(re.search(r"inline:(\S+)", answer)[1]), self.key)
        self.gateway = ("127.0.0.1", int(re.search(r"m=audio (\d+)", answer)[1]))


def talk_group(folder):
    with start_gateway() as gateway, kamailio("talk-group.cfg"):
        gmk = gateway.key("fire-gmk", mcptt.GMK)
        alice = Station("alice", gateway.key("alice-csk", mcptt.CSK), 3000000001, "mc_priority=250;mc_implicit_request")
        bob = Station("bob", gateway.key("bob-csk", mcptt.CSK), 3000000002, "mc_queueing")
        console = Console()
        agents = {user: Agent(user, "127.0.0.1:5070", folder) for user in ("alice", "bob", "desk")}
        for agent in agents.values():
            agent.dial("sip:fire@example.org")

        def check_heard(when):
            spoken = alice.talk(gmk, voice_ssrc)
            check(f"bob hears alice {when}", bob.hear(gmk, alice.uri), spoken)
            check("and so does the console", console.srtp.unprotect(console.media.recv(2048))[12:], spoken[12:])

        bob.remote = sdp_in(agents["bob"].invite(*multipart(bob.sdp()), via=False))
        check("a phone without the group's codec is refused", agents["desk"].invite(console.sdp("0\n")).status, 488)
        console.accept(sdp_in(agents["desk"].invite(console.sdp(), via=False)))
        alice.remote = sdp_in(agents["alice"].invite(alice.sdp(), via=False))
        voice_ssrc = alice.number("mc_ssrc=")
        check("the priority is capped", alice.number("mc_priority="), 100)
        alice.expect(mcptt.GRANTED)
        check("Floor Taken has the answer's SSRC", struct.pack("!I", voice_ssrc) in bob.expect(mcptt.TAKEN), True)
        check_heard("after her implicit request")

        bob.move()
        check("a re-INVITE gets the same answer", sdp_in(agents["bob"].invite(bob.sdp(), via=False)), bob.remote)
        check_heard("at his new address")
        alice.say(mcptt.RELEASE)
        bob.expect(mcptt.IDLE)
        crash(gateway)
        # The gateway may resume from before the release.
        alice.say(mcptt.REQUEST)
        alice.expect(mcptt.GRANTED)
        check_heard("after kill -9")
        alice.say(mcptt.RELEASE)
        wait_until("the floor is idle", lambda: not gateway.request("GET", "/v1/calls/fire/floor")["talkers"])

        gateway.request("POST", "/v1/calls/fire/floor/grant", {"leg": agents["desk"].call_id})
        console.media.sendto(console.srtp.protect(rtp(1, 99, b"go ahead")), console.gateway)
        check("bob hears the console under the GMK", bob.hear(gmk, "sip:desk@example.org")[12:], b"go ahead")
        for left, agent in zip((["fire"], ["fire"], []), agents.values(), strict=True):
            agent.bye()
            check(f"the calls after {agent.user} has left", call_names(gateway), left)


def phones_through_the_relay(folder):
    with start_gateway(allow_clear=True) as gateway, kamailio("relay.cfg", "CLEAR", 'SERVER="sip:127.0.0.1:5080"'):
        caller, callee = Phone("a", "127.0.0.1:5070", 440, folder), Phone("b", "127.0.0.1:5080", 1000, folder)
        with callee.run(), caller.run(f"sip:b@{PROXY}"):
            wait_until("each phone hears the other's tone", lambda: caller.hears(1000) and callee.hears(440))
            relayed = gateway.metrics()['mcx_packets_sent_total{stream="media"}']
            check("two phones hear each other through the relay", relayed > 40, True)


def phones_in_a_talk_group(folder):
    with start_gateway() as gateway, kamailio("talk-group.cfg"):
        gateway.key("fire-gmk", mcptt.GMK)
        first = Phone("a", "127.0.0.1:5070", 440, folder, "srtp-mand")
        second = Phone("b", "127.0.0.1:5080", 1000, folder, "srtp-mand")
        with first.run(f"sip:fire@{PROXY}"), second.run(f"sip:fire@{PROXY}"):
            wait_until("both have joined", lambda: gateway.metrics()["mcx_legs"] == 2)
            legs = gateway.request("GET", "/v1/calls/fire")["legs"]
            by_user = sorted(legs, key=lambda name: legs[name]["user"])
            for leg, talker, listener in zip(by_user, (first, second), (second, first), strict=True):
                gateway.request("POST", "/v1/calls/fire/floor/grant", {"leg": leg})
                wait_until("the tone is heard", lambda talker=talker, listener=listener: listener.hears(talker.hertz))
                gateway.request("POST", "/v1/calls/fire/floor/revoke", {"leg": leg})
            print("ok: two phones with SDES hear each other in a talk group")


def main():
    if "MCX_OWN_NETWORK" not in os.environ:
        os.execvpe("unshare", ["unshare", "-rn", sys.executable, *sys.argv], os.environ | {"MCX_OWN_NETWORK": "1"})
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    cases = {case.__name__: case for case in (relay, talk_group, phones_through_the_relay, phones_in_a_talk_group)}
    for name in sys.argv[1:] or cases:
        with tempfile.TemporaryDirectory() as folder:
            cases[name](pathlib.Path(folder))


main()
