#!/usr/bin/python3
"""An outside ICE agent, aioice, sets up a pre-established session from behind a NAT. It takes a call under
libsrtp's SRTCP, and does so again after a crash and after an ICE restart. The call's controlling function is
on the same gateway. It runs in two network namespaces, with no STUN server, and needs root. It names
Debian's Python, which is the one that has aioice.

Debian packages: gcc iproute2 libsrtp2-dev nftables python3-aioice
"""

import asyncio
import re
import struct
import subprocess

import aioice

from lib import mcptt
from lib.gateway import Gateway, check
from lib.libsrtp import Endpoint
from lib.mcptt import FarEnd, floor_message, rtp
from lib.namespaces import ADDRESSES, enter, host_pair

GATEWAY, CLIENT = (ipv4 for ipv4, _ in ADDRESSES)
LEG = "/v1/calls/alice/legs/alice"
CS_ID, CLIENT_SSRC, PATIENCE_S = 6, 0x2222_2222, 20
CONNECT, DISCONNECT = 0x90, 0x91
ACKNOWLEDGE = struct.pack("!BBHI4sBBH", 0x82, 204, 3, CLIENT_SSRC, b"MCPC", 6, 2, 0)
# The gateway sees ports that no SDP has named.
NAT = f"table ip nat {{ chain out {{ type nat hook postrouting priority 100; meta l4proto udp snat to {CLIENT}:1024-9999; }}; }}"


class Client:
    """An agent for each stream of the session, each with credentials of its own."""

    def __init__(self, controlling):
        self.audio, self.control = (
            aioice.Connection(ice_controlling=controlling, components=count, use_ipv6=False) for count in (2, 1)
        )

    async def offer(self):
        lines = ["v=0", f"c=IN IP4 {CLIENT}"]
        for agent, line in ((self.audio, "m=audio {} RTP/SAVP 0"), (self.control, "m=application {} udp MCPTT")):
            await agent.gather_candidates()
            lines.append(line.format(agent.get_default_candidate(1).port))
            if rtcp := agent.get_default_candidate(2):
                lines.append(f"a=rtcp:{rtcp.port}")
            lines += [f"a=ice-ufrag:{agent.local_username}", f"a=ice-pwd:{agent.local_password}"]
            lines += [f"a=candidate:{candidate.to_sdp()}" for candidate in agent.local_candidates]
        return "\r\n".join(lines)

    async def connect(self, answer):
        session, *streams = answer.split("\r\nm=")
        for agent, stream in zip((self.audio, self.control), streams, strict=True):
            agent.remote_is_lite = "a=ice-lite" in session
            agent.remote_username, agent.remote_password = (
                re.search(rf"a=ice-{name}:(\S+)", session)[1] for name in ("ufrag", "pwd")
            )
            for candidate in re.findall(r"a=candidate:([^\r]+)", stream):
                await agent.add_remote_candidate(aioice.Candidate.from_sdp(candidate))
            await agent.add_remote_candidate(None)
            await asyncio.wait_for(agent.connect(), PATIENCE_S)

    async def close(self):
        await self.audio.close()
        await self.control.close()


class System:
    """The gateway, with the controlling call `fire` and its other member."""

    def __init__(self, gateway, hosts):
        self.gateway, self.hosts = gateway, hosts
        self.srtcp = Endpoint(gateway.key("csk", mcptt.CSK).master(CS_ID))
        gateway.key("spk", mcptt.SPK)
        gateway.request("PUT", "/v1/calls/alice", {"role": "participating"})
        self.bob = FarEnd(host=GATEWAY)
        gateway.call("fire", {"bob": {"peer": self.bob}}, role="controlling", group="sip:fire@example.org")

    def status(self):
        return self.gateway.request("GET", "/v1/calls/alice/status")["legs"]["alice"]

    async def set_up(self, name, controlling):
        enter(self.hosts[1])
        client = Client(controlling)
        offer = await client.offer()
        enter(self.hosts[0])
        leg = {"pre_established": True, "peer": {"sdp": offer, "floor_key": "csk"}}
        local = self.gateway.request("PUT", LEG, leg)["peer"]["local"]
        await client.connect(local["sdp"])
        peer = self.status()["peer"]
        check(f"{name}: every component is nominated", peer["ice"]["waiting"], [])
        ports = [mcptt.address_of(peer[component])[1] for component in ("media", "rtcp", "floor")]
        check(f"{name}: at the NAT's ports", [port < 10_000 for port in ports], [True] * 3)
        return client, local

    def link(self):
        offer = self.gateway.request("PATCH", LEG, {"upstream": {"floor_key": "spk"}})["upstream"]["local"]["sdp"]
        member = self.gateway.request("PUT", "/v1/calls/fire/legs/alice", {"peer": {"sdp": offer, "floor_key": "spk"}})
        self.gateway.request("PATCH", LEG, {"upstream": {"sdp": member["peer"]["local"]["sdp"]}})

    async def hear(self, client, name, first_octet):
        async with asyncio.timeout(PATIENCE_S):
            while True:
                message = self.srtcp.unprotect(await client.control.recv())
                if (message[8:12], message[0]) == (name, first_octet):
                    return message

    async def command(self, client, route, body, first_octet, state):
        self.gateway.request("POST", f"{LEG}/{route}", body)
        await self.hear(client, b"MCPC", first_octet)
        await client.control.send(self.srtcp.protect(ACKNOWLEDGE))
        async with asyncio.timeout(PATIENCE_S):
            while self.status()["session"]["awaits_acknowledge"]:
                await asyncio.sleep(0.01)
        check(f"{route} is acknowledged", self.status()["session"]["state"], state)

    async def talk(self, name, client):
        await client.control.send(self.srtcp.protect(floor_message(mcptt.REQUEST, CLIENT_SSRC)))
        await self.hear(client, b"MCPT", 0x80 | mcptt.GRANTED)
        await client.audio.send(rtp(1, 7))
        check(f"{name}: the client is heard", self.bob.media.recv(2048), rtp(1, 7))
        await client.control.send(self.srtcp.protect(floor_message(mcptt.RELEASE, CLIENT_SSRC)))
        await self.hear(client, b"MCPT", 0x80 | mcptt.IDLE)
        self.gateway.request("POST", "/v1/calls/fire/floor/grant", {"leg": "bob"})
        self.bob.send("media", rtp(1, 8))
        check(f"{name}: the client hears", await asyncio.wait_for(client.audio.recv(), PATIENCE_S), rtp(1, 8))
        self.bob.send("floor", floor_message(mcptt.RELEASE, 8))
        await self.hear(client, b"MCPT", 0x80 | mcptt.TAKEN)
        await self.hear(client, b"MCPT", 0x80 | mcptt.IDLE)

    def end_call(self):
        self.gateway.request("DELETE", "/v1/calls/fire/legs/alice")
        self.gateway.request("PATCH", LEG, {"upstream": None})


async def run(gateway, hosts):
    system = System(gateway, hosts)
    connect = {"session": "sip:s@example.org", "type": "prearranged"}
    client, first = await system.set_up("first offer", controlling=True)
    system.link()
    await system.command(client, "connect", connect, CONNECT, "in_use")
    # The reply to a command comes once the session's state, with its nominations, is on disk.
    gateway.kill()
    gateway.spawn()
    gateway.await_ready()
    await system.talk("after a crash", client)
    await system.command(client, "disconnect", {"cause": "inactivity"}, DISCONNECT, "free")
    system.end_call()
    await client.close()

    # An agent that wrongly starts as the controlled one is told to change its role.
    client, second = await system.set_up("ICE restart", controlling=False)
    check("new credentials on the same ports", (second["ice"] == first["ice"], second["media"]), (False, first["media"]))
    system.link()
    await system.command(client, "connect", connect, CONNECT, "in_use")
    await system.talk("second call", client)
    await client.close()
    check("the log has no password", second["ice"]["pwd"] in gateway.log.read_text(), False)


with host_pair() as hosts:
    subprocess.run(["ip", "netns", "exec", hosts[1], "nft", NAT], check=True)
    enter(hosts[0])
    with Gateway(f'network.bind = "{GATEWAY}"') as gateway:
        asyncio.run(run(gateway, hosts))
